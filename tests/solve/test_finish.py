"""Sifting, the solver's log, and seeded models by group against a plain primal."""

from dataclasses import FrozenInstanceError, replace

import clarabel
import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from reference import reference_optimum
from support import CURVE, assert_policy_matches, publisher_of, random_scenarios, small_model
from textbook import Textbook

import cvxyield as cy
from benchmarks.generated import TERMS, Instance
from cvxyield.pricing.passes.shortlist import with_few_idle
from cvxyield.pricing.rule import Rule
from cvxyield.pricing.ties.moves import moves_near
from cvxyield.solve.backends import Settings
from cvxyield.solve.conic import solve_conic
from cvxyield.solve.fast import finish, tuning
from cvxyield.solve.fast.descent import Descent
from cvxyield.solve.incumbent import Incumbent


def best_of_moves(moves, prices):
    parts = cp.Variable(moves.size, nonneg=True)
    problem = cp.Problem(cp.Maximize(prices @ moves.effects @ parts), [moves.usage @ parts <= 1])
    return prices @ moves.start + reference_optimum(problem)


@pytest.mark.parametrize("seed", range(6))
def test_the_moves_give_the_best_value_anywhere_in_their_box(seed):
    random, model = (
        np.random.default_rng(seed),
        small_model(rows=400, seed=seed, penalty=0.3, discrete=seed % 2),
    )
    model.by("device"), model.expect(random.normal(size=400))
    sample = model.prepared_sample()
    prices = random.normal(0, 0.4, sample.layout.size)
    sample.layout.rows(prices)[1] += 1
    prices[-2] = 2.0
    radii = random.uniform(0, 0.08, len(prices))
    moves = moves_near(sample, prices, radii, 10**5)
    assert moves_near(sample, prices, radii, moves.size - 1) is None
    for _ in range(3):
        moved = prices + radii * random.choice([-1, 1], len(prices))
        assert best_of_moves(moves, moved) == pytest.approx(sample.best_value(moved), rel=1e-9)
    far = prices + random.normal(0, 2, len(prices)) * (np.arange(len(prices)) < 3)
    assert best_of_moves(moves, far) < sample.best_value(far) - 1e-6


def exact_instances():
    """Small ones whose contracts must be delivered, as the textbook's are, with each kind of
    term.
    """
    wanted = set(TERMS)
    for seed in range(1000):
        instance = Instance.of(seed, most_rows=520, most_contracts=8)
        if instance.publisher.book.is_plain and instance.terms[0][1] in wanted:
            wanted.remove(instance.terms[0][1])
            # The textbook has a variable for each row and knot, so the curve is a short one.
            yield replace(
                instance, publisher=replace(instance.publisher, exchange=cy.Exchange.single(CURVE))
            )
        if not wanted:
            return


@pytest.mark.parametrize("only_sifting", [False, True])
@pytest.mark.parametrize(
    "instance", list(exact_instances()), ids=lambda instance: instance.terms[0][1]
)
def test_a_generated_model_reaches_the_textbook_optimum(instance, only_sifting, tune, monkeypatch):
    if only_sifting:
        tune(most_free=0)
        monkeypatch.setattr(finish, "FINISHERS", (finish.Sift,))
        instance = replace(instance, by_segment=False)
    model = instance.model()
    plan = model.solve(method="fast", quiet=True)
    columns = {name: (values, np.unique(values)) for name, values in instance.columns.items()}
    textbook = Textbook(instance.publisher, instance.scenarios, instance.gamma, columns)
    instance.state_on(textbook)
    assert plan.status == "optimal" and plan.value == pytest.approx(textbook.optimum(), rel=2e-5)
    assert_policy_matches(model, plan)


@pytest.mark.parametrize("seed", range(1000, 1006))
def test_a_generated_book_with_many_small_cells_is_certified(seed):
    model = Instance.of(seed, most_rows=2000, most_contracts=25).model()
    plan = model.solve(method="fast", quiet=True)
    assert plan.status == "optimal"
    assert_policy_matches(model, plan)


def test_a_feature_in_every_row_with_crowded_pools(tune):
    tune(large_pool=2)
    tune(idle_rows=100)
    publisher = publisher_of([0.02] * 8, 0.0)
    scenarios = random_scenarios(publisher, 600, on_target=0.02)
    values = np.random.default_rng(0).random(600)
    model, textbook = cy.Model(publisher, scenarios), Textbook(publisher, scenarios, 1.0, {})
    model.add(model.expect(values) >= 0.6 * model.delivery)
    textbook.add(
        textbook._totals(values * scenarios.weights)["delivery"] >= 0.6 * textbook.delivery
    )
    plan = model.solve(method="fast", quiet=True)
    assert plan.status == "optimal" and plan.value == pytest.approx(textbook.optimum(), rel=2e-6)
    assert_policy_matches(model, plan)
    sample, rule = (
        model.prepared_sample(),
        Rule(plan.rule.prices, plan.rule.temperature, plan.rule.weights),
    )
    fewer = with_few_idle(sample, rule, np.zeros(len(rule.prices)), 6)
    assert len(fewer) < 300 and fewer.blocks.weights.sum() == pytest.approx(1)
    assert fewer.sweep(rule).totals[8:16] == pytest.approx(sample.sweep(rule).totals[8:16])


def test_verbose_prints_a_line_for_each_step(capsys):
    model = small_model(rows=20_000)
    assert (model.solve().status, capsys.readouterr().out) == ("optimal", "")
    plan = small_model(rows=20_000).solve(verbose=True)
    heading, *lines = (line.split() for line in capsys.readouterr().out.splitlines())
    assert heading == [
        "step",
        "rows",
        "temperature",
        "value",
        "bound",
        "gap",
        "residual",
        "seconds",
    ]
    assert {"newton", "stage", "plan"} <= {line[0] for line in lines} and {
        len(line) for line in lines
    } == {8}
    temperatures = [float(line[2]) for line in lines if line[0] == "stage"]
    assert (
        temperatures == sorted(temperatures, reverse=True)
        and temperatures[0] > 10 * temperatures[-1]
    )
    assert lines[-1][1] == "20,000" and float(lines[-1][3]) == pytest.approx(plan.value, rel=1e-8)


def test_verbose_on_the_command_line_leaves_the_json_alone(cli):
    code, out, errors = cli("solve", "example", "--samples", 5000, "--verbose", "--json")
    assert code == 0 and out.startswith("{") and "temperature" in errors and "newton" in errors


def test_an_inaccurate_plan_says_why_and_what_would_help(tune):
    tune(coldest=0.02)
    tune(siftings=0)
    plan = small_model(rows=20_000).solve(quiet=True)
    assert (
        plan.status == "inaccurate" and "neither further cooling nor sifting" in plan.warnings[-1]
    )
    enough = float(plan.warnings[-1].rpartition(" ")[2])
    assert plan.gap <= enough < 10 * plan.gap
    assert small_model(rows=20_000).solve(tolerance=enough).status == "optimal"


def test_sifting_finishes_what_cooling_cannot(tune):
    best = small_model(rows=3000).solve().value
    tune(coldest=0.02)
    plan = small_model(rows=3000).solve()
    assert plan.status == "optimal" and plan.value == pytest.approx(best, rel=1e-6)


def test_a_panic_in_clarabel_is_a_failed_answer_and_other_settings_serve(monkeypatch):
    solver, calls = clarabel.DefaultSolver, []

    def panics_once(*arguments):
        calls.append(arguments)
        if len(calls) == 1:
            raise type("PanicException", (BaseException,), {})("assertion failed")
        return solver(*arguments)

    monkeypatch.setattr(clarabel, "DefaultSolver", panics_once)
    one = sp.csc_array([[1.0]])
    answer = solve_conic(
        one, np.array([-3.0]), one, np.array([2.0]), [clarabel.NonnegativeConeT(1)]
    )
    assert len(calls) == 2 and answer.x == pytest.approx([2.0])


def test_the_finishers_are_asked_in_turn_until_one_does_not_say_cool(monkeypatch):
    asked = []

    def answering(outcome):
        class Fixed(finish.Finisher):
            def finish(self, attempt):
                asked.append((outcome, attempt.is_ripe))
                return outcome if attempt.is_ripe else finish.Outcome.COOL

        return Fixed

    cool, give_up = finish.Outcome.COOL, finish.Outcome.GIVE_UP
    incumbent = Incumbent(small_model(rows=3000).program(), 1e-6)
    assert finish.finish(Descent(incumbent, Settings())) is finish.Outcome.CERTIFIED
    monkeypatch.setattr(finish, "FINISHERS", tuple(map(answering, (cool, give_up, cool))))
    assert finish.finish(Descent(incumbent, Settings())) is give_up
    assert asked[-3:] == [(cool, False), (cool, True), (give_up, True)]


def test_a_solve_from_nearby_prices_takes_a_few_steps_on_all_rows_to_the_same_totals():
    model = small_model(rows=30_000)
    plan = model.solve()
    moved = model.with_scenarios(model.scenarios, model.publisher.shares * [1.03, 0.98, 1])
    steps = []
    nearby = Settings(tolerance=2e-4, log=steps.append, tuning=tuning.TUNING.for_nearby_prices())
    _, totals, *_ = moved.solve_roughly(plan.value, nearby, plan.prices)
    assert {step.rows for step in steps} == {30_000} and len(steps) <= 8
    assert totals == pytest.approx(plan.layout.pack(moved.solve().totals), abs=5e-3)
    with pytest.raises(FrozenInstanceError):
        nearby.tuning.first_rows = 1
