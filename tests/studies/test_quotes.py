import json
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from dated import RANDOM_BOOK, RULES, model_of, optimum, random_book
from support import expecting, small_model

import cvxyield as cy

pytestmark = expecting(*RANDOM_BOOK)

RULE, ROWS = "device=mobile|tablet", 300


def with_quote(book, count, **terms):
    fits = np.asarray(RULES[RULE](book.log) & (book.log.time >= "2026-03-11"))
    contract = cy.Contract("new", count / ROWS, start="2026-03-11", targeting=RULE, **terms)
    publisher = replace(book.publisher, contracts=[*book.publisher.contracts, contract])
    return type(book)(
        publisher=publisher,
        log=book.log.assign(new=0.0),
        allowed=np.c_[book.allowed, fits],
        qualities=np.c_[book.qualities, np.zeros(ROWS)],
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_quote_is_the_difference_between_two_textbook_optima(seed):
    book = random_book(seed, ROWS, load=0.4 + 0.3 * seed, soft=0.4 + 0.3 * seed)
    model = model_of(book)
    quote = cy.quote(model, 30, RULE, "2026-03-11")
    assert quote.matched == with_quote(book, 1).allowed[:, -1].sum()
    for point in quote.curve:
        assert point.cost == pytest.approx(
            ROWS * (optimum(book) - optimum(with_quote(book, point.count))), abs=2e-3
        )
    assert (quote.cost, quote.break_even_cpm) == next(
        (p.cost, 1000 * p.cost / 30) for p in quote.curve if p.count == 30
    )
    assert all(point.marginal_cpm >= point.break_even_cpm - 0.1 for point in quote.curve)
    shared = (book.allowed & ~np.isnan(book.qualities) & with_quote(book, 1).allowed[:, -1:]).sum(
        axis=0
    )
    assert {each.name: each.shared for each in quote.contending} == {
        f"c{at}": n for at, n in enumerate(shared) if n
    }

    # With every other contract held to what it gets now, exactly `available` more can be delivered.
    delivered = zip(
        book.publisher.contracts, model.solve(tolerance=1e-8).totals.delivery.clip(0), strict=True
    )
    held = [
        replace(contract, share=share * (1 - 1e-7), shortfall=None) for contract, share in delivered
    ]
    book.publisher = replace(book.publisher, contracts=held)
    assert (
        optimum(with_quote(book, quote.available)) is not None
        and optimum(with_quote(book, quote.available + 1)) is None
    )


def test_the_models_own_constraints_stay_in_force():
    def constrained(book):
        model = model_of(book)
        cy.constraints.pacing(
            model, 0.3, contracts=[c.name for c in book.publisher.contracts[:5] if c.share]
        )
        model.add(model.revenue >= 1.2)
        model.add_to_objective(-cp.sum_squares(model.expect("region", 1)[:5]))
        return model

    book = random_book(2, ROWS, load=0.4, soft=1)
    quote = cy.quote(constrained(book), 20, RULE, "2026-03-11")
    before, after = (
        constrained(each).solve(tolerance=1e-8).value for each in (book, with_quote(book, 20))
    )
    assert quote.cost == pytest.approx(ROWS * (before - after), abs=2e-3)
    assert 20 < quote.available < cy.quote(model_of(book), 20, RULE, "2026-03-11").available


def test_a_booking_that_does_not_fit_has_no_cost_but_says_what_does():
    model = small_model()
    model = cy.Model(replace(model.publisher, impressions=3000), model.scenarios)
    with pytest.warns(
        UserWarning, match="1,300 impressions cannot be booked, so they have no cost; 1,200 can"
    ):
        quote = cy.quote(model, 1300)
    assert (quote.matched, quote.available, quote.cost, len(quote.curve)) == (3000, 1200, None, 5)
    with pytest.raises(cy.InputError, match="the model has no dates"):
        cy.quote(model, 10, end="2026-03-11")


@pytest.mark.usefixtures("short_timetable")
def test_the_commands_run_on_the_dated_example(cli, tmp_path):
    quote = json.loads(
        cli(
            "quote",
            "dated-example",
            "--samples",
            3000,
            "--count",
            50_000,
            "--targeting",
            RULE,
            "--json",
        )[1]
    )
    assert quote["matched"] > quote["available"] > 50_000 and quote[
        "break_even_cpm"
    ] == pytest.approx(quote["cost"] / 50)
    assert quote["curve"] and quote["contending"][0]["name"]
    code, text, _ = cli("solve", "dated-example", "--samples", 3000, "--pacing", 0.05, "--json")
    assert code == 0 and [round(each["short"]) for each in json.loads(text)["contracts"]] == [0] * 6
    sizes = "--samples", 1000, "--impressions", 2000, "--runs", 2
    assert cli("report", "dated-example", *sizes, "--out", tmp_path / "r.html")[0] == 0
    for kind in "estimation", "bounds", "dynamic", "quadrature":
        code, _, errors = cli("study", "dated-example", "--samples", 200, "--kind", kind)
        assert code == 2 and "assumes the paper's model" in errors
