"""The best set of deals against brute force, and the grid of what is left against quotes."""

import datetime as dt
import json
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from months import START, USUAL_NOTES, impressions_log, month_of, publisher_of, saved
from scipy.optimize import linprog
from support import expecting, write

import cvxyield as cy

pytestmark = expecting(*USUAL_NOTES)
SECTIONS, EACH = 6, 1000
WORTHS = np.linspace(0.001, 0.004, SECTIONS)


def rule(fits):
    return "section=" + "|".join(map(str, np.flatnonzero(fits)))


def sections_model(lines, **columns):
    """The exchange pays one price in each section."""
    curves = {str(at): cy.Curve.from_points([1.0], [worth]) for at, worth in enumerate(WORTHS)}
    exchange = cy.Exchange.by_segment("section", curves)
    publisher = cy.Publisher(lines, exchange=exchange, impressions=SECTIONS * EACH)
    log = pd.DataFrame({"section": range(SECTIONS), **columns})
    return cy.Model(publisher, cy.read_scenarios(log, publisher))


def least_cost(fits, counts, amounts, qualities):
    """Of delivering these counts, or None. All are by line and section."""
    lines = len(counts)
    found = linprog(
        (WORTHS - qualities).ravel(),
        np.tile(np.eye(SECTIONS), lines),
        np.full(SECTIONS, EACH),
        np.kron(np.eye(lines), np.ones(SECTIONS)) * amounts.ravel(),
        counts,
        np.c_[np.zeros(fits.size), EACH * fits.ravel()],
    )
    return found.fun if found.status == 0 else None


def random_desk(seed, size, is_varied):
    """Two signed lines, and then the proposals. One may count clicks, and one have qualities."""
    random = np.random.default_rng(seed)
    fits = random.random((2 + size, SECTIONS)) < 0.4
    fits[np.arange(2 + size), random.integers(0, SECTIONS, 2 + size)] = True
    counts = np.r_[400, 500, random.integers(300, 1600, size)]
    rates = random.uniform(2, 7, 2 + size).round(2)
    amounts, qualities = np.ones(fits.shape), np.zeros(fits.shape)
    terms, columns = [{} for _ in counts], {}
    if is_varied:
        columns["gives"] = amounts[2] = random.uniform(0.5, 2, SECTIONS)
        columns["c3"] = qualities[3] = random.uniform(0, 0.003, SECTIONS)
        terms[2] = {"consumes": "gives"}
    lines = [
        cy.Contract(
            f"c{at}", count=int(count), targeting=rule(fits[at]), rate=rates[at], **terms[at]
        )
        for at, count in enumerate(counts)
    ]
    pays = np.array([line.rate * line.count / line.rate_basis for line in lines[2:]])
    before = least_cost(fits[:2], counts[:2], amounts[:2], qualities[:2])
    gains = {}
    for taken in product([False, True], repeat=size):
        kept = np.r_[True, True, taken]
        cost = least_cost(fits[kept], counts[kept], amounts[kept], qualities[kept])
        if cost is not None:
            gains[taken] = pays @ taken - (cost - before)
    return sections_model(lines[:2], **columns), lines[2:], gains


@pytest.mark.parametrize(
    ("seed", "size", "is_varied"), [(0, 8, False), (1, 7, False), (2, 6, True), (3, 6, True)]
)
def test_the_chosen_set_equals_brute_force(seed, size, is_varied):
    model, offers, gains = random_desk(seed, size, is_varied)
    found = cy.quote_proposals(model, offers)
    best = max(gains, key=gains.get)
    assert tuple(each.chosen for each in found.proposals) == best
    assert found.gain == pytest.approx(gains[best], abs=1e-4)
    assert found.gain <= found.gain_bound <= found.gain + 1e-3
    for place, (offer, judged) in enumerate(zip(offers, found.proposals, strict=True)):
        with_it = [gain for taken, gain in gains.items() if taken[place]]
        assert (judged.reason is None) == judged.chosen
        if judged.chosen or not with_it:
            assert judged.rate_needed is None
        else:
            more = (gains[best] - max(with_it)) * offer.rate_basis / offer.count
            assert judged.rate_needed == pytest.approx(offer.rate + more, abs=1e-3)


def test_the_best_deal_first_would_be_wrong():
    model = sections_model([cy.Contract("signed", count=100, targeting="section=5")])
    offers = [
        cy.Contract("big", count=700, targeting="section=0", rate=11),
        cy.Contract("small", count=500, targeting="section=0", rate=9),
        cy.Contract("other", count=500, targeting="section=0", rate=9),
        cy.Contract("cheap", count=100, targeting="section=4", rate=1),
        cy.Contract("huge", count=950, targeting="section=5", rate=99),
    ]
    found = cy.quote_proposals(model, offers)
    big, _, _, cheap, huge = found.proposals
    assert [each.chosen for each in found.proposals] == [False, True, True, False, False]
    assert found.gain == pytest.approx(8.0, abs=1e-4)
    assert "take the place of 'small' and 'other'" in big.reason
    assert "even by itself" in cheap.reason and cheap.rate_needed == pytest.approx(3.4, abs=1e-3)
    assert "only 900 are available" in huge.reason


def test_no_signed_line_falls_further_short_though_that_would_pay():
    signed = cy.Contract("signed", count=800, targeting="section=0", shortfall=0.002)
    offers = [cy.Contract(name, count=150, targeting="section=0", rate=50) for name in "ab"]
    found = cy.quote_proposals(sections_model([signed]), offers)
    assert sum(each.chosen for each in found.proposals) == 1


def test_a_proposals_cap_limits_what_it_can_have():
    publisher = publisher_of(impressions_log(days=21, size=20), [cy.Contract("a", 0.1)], days=3)
    terms = {"count": round(0.6 * publisher.impressions), "rate": 9}
    offers = [cy.Contract("capped", frequency_cap="1/day", **terms), cy.Contract("free", **terms)]
    offers[1] = replace(offers[1], rate=1)
    capped, free = cy.quote_proposals(cy.Model(publisher, publisher.log), offers).proposals
    assert capped.available == pytest.approx(publisher.impressions / 2, abs=1)
    assert free.chosen and not capped.chosen


def test_a_sheet_is_read_like_any_list(cli, tmp_path):
    publisher, _ = month_of(0, loads=[0.5])
    path = saved(publisher, tmp_path)
    sheet = write(
        tmp_path,
        "Line item,Goal,Rate,Start,End,Targeting\n"
        '=cmd(),"100,000",$4.00,2026-11-02,2026-11-29,unit=sport\n'
        "next year,5000,9,2027-01-04,2027-01-31,unit=sport\n",
    )
    table = tmp_path / "deals.xlsx"
    code, out, _ = cli("quote", path, "--proposals", sheet, "--json", "--table", table)
    document = json.loads(out)
    first, later = document["proposals"]
    assert code == 0 and first["chosen"]
    assert first["pays"] == pytest.approx(400) == document["gain"]
    assert not later["chosen"] and "outside the model's dates" in later["reason"]
    assert pd.read_excel(table).name.tolist() == ["=cmd()", "next year"]


@pytest.mark.parametrize("proposals", [[], [1], [cy.Contract("a", count=5, rate=1)] * 2])
def test_wrong_proposals_are_refused(proposals):
    with pytest.raises(cy.InputError):
        cy.quote_proposals(sections_model([cy.Contract("signed", count=1)]), proposals)


def test_each_cell_of_the_grid_is_its_own_quote():
    curve = cy.Curve.from_points([0.3, 0.8], [0.004, 0.002])
    publisher, _ = month_of(0, loads=[0.8, 0.5], exchange=cy.Exchange.single(curve))
    model = cy.Model(publisher, publisher.log)
    grid = cy.avails(model, "unit", "week")
    table = grid.to_frame().set_index(["unit", "start"])
    assert len(table) == 24 and "does not add up" in grid.note
    assert table.matched.sum() == pytest.approx(publisher.impressions, abs=12)
    for unit, week in ("home", 1), ("news » politics", 0), ("video", 3):
        start = START + dt.timedelta(7 * week)
        cell = table.loc[unit, str(start)]
        alone = cy.quote(model, int(cell.available), f"unit={unit}", start, start + dt.timedelta(6))
        assert cell.end == str(start + dt.timedelta(6))
        for figure in "matched", "available", "safely_available":
            assert cell[figure] == pytest.approx(getattr(alone, figure), abs=1)
        assert cell.break_even_cpm == pytest.approx(alone.break_even_cpm, rel=1e-4)


def test_the_grids_command(cli, tmp_path):
    publisher, _ = month_of(0, loads=[0.5])
    path = saved(publisher, tmp_path)
    code, out, _ = cli("avails", path, "--by", "device", "--json")
    cells = json.loads(out)["cells"]
    assert code == 0 and [cell["device"] for cell in cells] == ["desktop", "phone", "tablet"]
    assert all(cell["safely_available"] < cell["available"] <= cell["matched"] for cell in cells)
    code, _, error = cli("avails", "example", "--period", "week")
    assert code == 2 and "periods need dates" in error


@expecting("sponsorships owe their part")
def test_a_sponsorship_whose_count_is_not_whole_is_chosen_beside_others():
    publisher, _ = month_of(0, loads=[0.5])
    offers = [
        cy.Contract("half", count=50, type="sponsorship", targeting="unit=video", day_rate=5000),
        cy.Contract("third", count=33, type="sponsorship", targeting="unit=sport", day_rate=5000),
        cy.Contract("small", count=100, rate=9),
    ]
    found = cy.quote_proposals(cy.Model(publisher, publisher.log), offers)
    assert all(each.chosen for each in found.proposals)
    assert found.gain == pytest.approx(2 * 28 * 5000 + 0.9)
