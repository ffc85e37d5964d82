import runpy
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from reference import reference_optimum
from support import ROOT, SOLVERS, assert_policy_matches, dense_qualities, small_model

import cvxyield as cy
from cvxyield import constraints as ready


def mobile_part(totals):
    return totals.expected["device=mobile"] / totals.delivery


def soft_floor(model):
    ready.soft(model, ready.revenue_floor(model, 5), price=2)


def semidefinite(model):
    model.add(
        cp.bmat([[model.quality[0], model.revenue - 0.3], [model.revenue - 0.3, model.quality[1]]])
        << 1.3 * np.eye(2)
    )


def own_variable(model):
    least = cp.Variable()
    model.add(model.quality >= least * model.publisher.shares)
    model.maximize(model.revenue + 0.5 * least)


# Each entry adds to a model whose unconstrained plan fails the check beside it.
CASES = {
    "quality floor": (
        lambda m: ready.quality_floor(m, 5.58, "a"),
        lambda t: t.average_quality[0] >= 5.58 - 1e-5,
    ),
    "total quality": (
        lambda m: ready.total_quality_floor(m, 3.0),
        lambda t: t.quality.sum() >= 3.0 - 1e-6,
    ),
    "revenue floor": (lambda m: ready.revenue_floor(m, 1.5), lambda t: t.revenue >= 1.5 - 1e-6),
    "sell-through": (lambda m: ready.sell_through_cap(m, 0.2), lambda t: t.sold <= 0.2 + 1e-7),
    "segment mix": (
        lambda m: ready.segment_mix(m, "device", "mobile", at_least=0.9, contracts="b"),
        lambda t: mobile_part(t)[1] >= 0.9 - 1e-6,
    ),
    "segment cap": (
        lambda m: ready.segment_mix(m, "device", "mobile", at_most=0.5),
        lambda t: (mobile_part(t) <= 0.5 + 1e-6).all(),
    ),
    "fairness": (
        lambda m: ready.max_min_fairness(m, 50),
        lambda t: np.ptp(t.average_quality) < 1e-3,
    ),
    "range": (
        lambda m: ready.delivery_range(m, 0.5, 1.5, 0.1, "c"),
        lambda t: abs(t.delivery[2] - 0.25) > 0.01,
    ),
    "soft": (soft_floor, lambda t: 1.47 < t.revenue < 5),
    "feature": (
        lambda m: m.add(m.expect("age") >= 50 * m.delivery),
        lambda t: (t.expected["age"] / t.delivery >= 50 - 1e-4).all(),
    ),
    "revenue cap": (lambda m: m.add(m.revenue <= 0.4), lambda t: t.revenue <= 0.4 + 1e-7),
    "equation": (
        lambda m: m.add(m.quality[0] == m.quality[1]),
        lambda t: abs(t.quality[0] - t.quality[1]) < 1e-6,
    ),
    "norm": (
        lambda m: m.add(cp.norm(m.quality - 0.6) <= 0.3),
        lambda t: np.linalg.norm(t.quality - 0.6) <= 0.3 + 1e-6,
    ),
    "squares": (
        lambda m: m.maximize(m.revenue - 9 * cp.sum_squares(m.quality - 0.5)),
        lambda t: np.ptp(t.quality) < 0.01,
    ),
    "logarithm": (
        lambda m: m.maximize(m.revenue + 0.01 * cp.sum(cp.log(m.quality))),
        lambda t: t.revenue > 1.55,
    ),
    "semidefinite": (semidefinite, lambda t: t.revenue < 1.2),
    "own variable": (own_variable, lambda t: np.ptp(t.average_quality) < 1e-3),
}


@pytest.mark.parametrize("case", CASES)
def test_a_constraint_works_in_every_method_and_in_the_policy(case):
    add, holds = CASES[case]
    model = small_model()
    model.expect("device", "mobile"), model.expect("age")
    assert not holds(model.solve().totals)
    add(model)
    truth = reference_optimum(model.problem())
    for method in "fast", "primal", *["dual"] * (case != "semidefinite"):
        solver = "SCS" if case == "logarithm" and method != "fast" else None
        plan = model.with_scenarios(model.scenarios).solve(solver, method)
        assert (plan.status, plan.value) == ("optimal", pytest.approx(truth, rel=5e-6))
        assert method == "fast" or plan.solver_report.upper_bound == pytest.approx(truth, rel=1e-5)
        assert holds(plan.totals)
        assert_policy_matches(model, plan)


def test_representativeness_is_the_total_variation_from_the_targeted_supply():
    model = small_model()
    ready.segment_mix(model, "device", "mobile", at_least=0.95, contracts="b")
    ready.representativeness(model, "device", 0.01, "a")
    plan, targeted = model.solve(), ~np.isnan(model.scenarios.to_array()[:, 0])
    supply = (np.arange(300) % 3 != 1)[targeted].mean()
    assert abs(mobile_part(plan.totals)[0] - supply) == pytest.approx(0.01, abs=1e-6)
    assert_policy_matches(model, plan)


@pytest.mark.parametrize("cap", [0.0, 0.05])
def test_off_target_caps_and_bans(cap):
    model = small_model(0.05, on_target=0.27, penalty=0)
    assert (model.solve().totals.off_target / model.publisher.shares).max() > 0.06
    ready.off_target_cap(model, cap)
    plan = model.solve(method="fast")
    assert (plan.totals.off_target / model.publisher.shares).max() == pytest.approx(cap, abs=1e-7)
    assert plan.value == pytest.approx(reference_optimum(model.problem()), rel=2e-6)
    assert_policy_matches(model, plan)


@cache
def bounded_plan(floor=1.45, cap=1.0, level=0.62, solver="CLARABEL", method="primal"):
    model = small_model(rows=150)
    model.add(model.revenue >= floor, "floor")
    model.add(model.quality[2] <= cap, "cap")
    model.add(model.quality[1] == level, "level")
    model.add(model.sold <= 0.99, "slack")
    return model.solve(solver, method, tolerance=1e-8 if solver != "SCS" else 1e-6)


@pytest.mark.parametrize(
    ("solver", "method"),
    [*((solver, "primal") for solver in SOLVERS), ("CLARABEL", "fast"), ("ECOS", "dual")],
)
def test_shadow_prices_match_finite_differences(solver, method):
    prices, step = bounded_plan(solver=solver, method=method).shadow_prices, 1e-3
    for name, start, looser in ("floor", 1.45, -1), ("cap", 1.0, 1), ("level", 0.62, 1):
        ahead, behind = (
            bounded_plan(**{name: start + sign * looser * step}).value for sign in (1, -1)
        )
        assert prices[name] == pytest.approx((ahead - behind) / (2 * step), rel=0.03, abs=1e-4)
    assert (
        prices["cap"] > 0.1
        and prices["level"] > 0.1
        and prices["slack"] == pytest.approx(0, abs=1e-6)
    )


@pytest.mark.parametrize("solver", ["CLARABEL", "ECOS", "SCS"])
def test_the_shadow_price_of_a_cone(solver):
    def solve(radius, solver="CLARABEL"):
        model = small_model(rows=100)
        model.add(cp.norm(model.quality) <= radius, "ball")
        return model.solve(solver, "primal")

    assert solve(1.3, solver).shadow_prices["ball"] == pytest.approx(
        (solve(1.31).value - solve(1.29).value) / 0.02, rel=0.02
    )


def test_a_solver_without_cones_says_so():
    model = small_model()
    model.maximize(cp.sum(cp.sqrt(model.quality)))
    with pytest.raises(cy.InputError, match="HIGHS cannot solve"):
        model.solve("HIGHS", "primal")


def test_a_parameter_solves_again_like_a_new_model():
    model, floor = small_model(), cp.Parameter(name="floor")
    ready.revenue_floor(model, floor)
    with pytest.raises(cy.InputError, match="floor has no value"):
        model.solve()
    for floor.value in 1.5, 1.55, 1.0:
        fresh = small_model()
        ready.revenue_floor(fresh, float(floor.value))
        assert model.solve(method="fast").value == pytest.approx(
            fresh.solve(method="primal").value, rel=2e-6
        )


def test_the_aggregate_form_reports_the_gamma_that_it_implies(example):
    scenarios = example.sample(30_000)
    weighted, model = cy.Model(example, scenarios, 0.25).solve(), cy.Model(example, scenarios, 0)
    ready.total_quality_floor(model, weighted.totals.quality.sum())
    plan = model.solve()
    assert plan.implied_gamma == pytest.approx(0.25, rel=0.01)
    assert plan.value == pytest.approx(weighted.totals.revenue, rel=1e-4)


def test_a_soft_constraint_is_the_hard_one_above_its_shadow_price():
    def solve(price):
        model = small_model()
        names = ready.revenue_floor(model, 1.55)
        if price:
            ready.soft(model, names, price)
        return model.solve()

    hard = solve(None)
    assert solve(2 * hard.shadow_prices["revenue floor"]).value == pytest.approx(
        hard.value, rel=2e-6
    )
    assert solve(0.3 * hard.shadow_prices["revenue floor"]).totals.revenue < 1.549


def test_slack_floors_at_gamma_0_hold_online(example):
    """Their multipliers are zero, and a split that ignored quality would average under 1,600."""
    model = cy.Model(example, example.sample(100_000), 0)
    ready.quality_floor(model, 2700, "2")
    ready.quality_floor(model, 1800, "1")
    plan = model.solve()
    assert max(plan.shadow_prices.values()) < 1e-5
    assert_policy_matches(model, plan)
    assert (cy.simulate(model, plan).totals.average_quality[:2] >= [0.99 * 1800, 0.99 * 2700]).all()


@pytest.mark.parametrize("method", ["fast", "primal", "dual"])
def test_an_unattainable_floor_says_what_is_attainable(method):
    model = small_model()
    ready.quality_floor(model, 50, "a")
    ready.revenue_floor(model, 1.0)
    with pytest.raises(
        cy.InfeasibleError, match=r"contract a can average at most [\d.]+; 50 was asked"
    ) as caught:
        model.solve(method=method)
    (conflict,) = caught.value.conflicts
    assert conflict.attainable == pytest.approx(
        np.sort(np.nan_to_num(model.scenarios.to_array()[:, 0]))[-60:].mean(), rel=1e-4
    )


def test_a_joint_conflict_names_its_members_and_no_bystander():
    model, held = small_model(), small_model()
    for each in model, held:
        ready.revenue_floor(each, 1.58)
    ready.total_quality_floor(model, 3.0)
    ready.quality_floor(model, 1.0, "b")
    with pytest.raises(cy.InfeasibleError, match="together") as caught:
        model.solve(method="fast")
    found = {conflict.name: conflict.attainable for conflict in caught.value.conflicts}
    held.maximize(cp.sum(held.quality))
    assert set(found) == {"revenue floor", "total quality floor"}
    assert found["total quality floor"] == pytest.approx(
        reference_optimum(held.problem()), rel=1e-4
    )


def test_constraints_that_contradict_outright():
    model = small_model()
    model.add(model.sold <= 0.9, "bystander")
    model.add(model.revenue >= 1, "high")
    model.add(model.revenue <= 0.5, "low")
    with pytest.raises(cy.InfeasibleError) as caught:
        model.solve()
    assert {conflict.name for conflict in caught.value.conflicts} == {"high", "low"}
    model.remove("low")
    model.add(model.delivery >= 0.2, "more")
    with pytest.raises(
        cy.InfeasibleError, match=r"more: for contract b it can reach at most 0\.15; 0\.2 was asked"
    ):
        model.solve()


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda m: m.add(cp.square(m.revenue) >= 1, "bowl"), "constraint 'bowl' is not convex"),
        (
            lambda m: m.add(m.quality[0] / m.delivery[0] >= 1, "ratio"),
            "constraint 'ratio' is not convex",
        ),
        (lambda m: m.add(m.sold <= cp.Variable(boolean=True), "switch"), "'switch' is not convex"),
        (lambda m: m.maximize(cp.max(m.quality)), "objective is not concave"),
        (lambda m: m.maximize(m.quality), "one cvxpy number"),
        (lambda m: m.add(True), "not a cvxpy constraint"),
        (lambda m: m.add(small_model().revenue >= 1), "another model"),
        (lambda m: [m.add(m.sold <= 1, "twice") for _ in "12"], "exists"),
        (lambda m: m.expect("devise", "mobile"), "did you mean 'device'"),
        (lambda m: m.expect("device", "mobil"), "did you mean 'mobile'"),
        (lambda m: m.expect("device"), "holds text"),
        (lambda m: m.expect([1, 2]), "2 values for 300"),
        (lambda m: ready.quality_floor(m, 1, "z"), "unknown contract 'z'"),
        (lambda m: (m.maximize(cp.Variable()), m.solve()), "unbounded"),
    ],
)
def test_misuse_is_refused_by_name(misuse, message):
    with pytest.raises(cy.InputError, match=message):
        misuse(small_model())


def test_the_segments_model_keeps_its_constraints_online():
    publisher = cy.load(ROOT / "models" / "segments.toml")
    model = cy.Model(publisher, publisher.sample(50_000))
    plan = model.solve()
    run = cy.simulate(model, plan)
    assert_policy_matches(model, plan)
    assert (
        run.is_exact
        and run.booked.tolist() == [200_000, 150_000, 50_000]
        and run.most[2] == 120_000
    )
    assert run.totals.average_quality[0] >= 0.98 * 150
    assert mobile_part(run.totals)[1] >= 0.39
    assert run.totals.off_target.sum() <= 1e-5
    assert run.value.mean == pytest.approx(plan.value, rel=0.005)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "models" / "recipes").glob("*.py")), ids=lambda path: path.stem
)
def test_each_recipe_changes_the_plan_and_its_policy_obeys(path):
    names = runpy.run_path(str(path))
    model, plan = names["model"], names["plan"]
    plain = cy.Model(model.publisher, model.scenarios).solve()
    assert plan.status == "optimal"
    assert np.abs(plan.totals.quality / plain.totals.quality - 1).max() > 0.005
    assert_policy_matches(model, plan)


@pytest.mark.parametrize("method", ["fast", "primal"])
@pytest.mark.parametrize("total", ["off_target", "desktop"])
def test_a_bans_price_is_the_gain_from_lifting_it_a_little(method, total):
    """Any larger multiplier would also keep the total at 0, and an interior-point solver returns
    one.
    """

    def solve(room, solver=None, method="primal"):
        model = small_model(0.3, shares=(0.1, 0.02, 0.12), on_target=0.27, penalty=0)
        banned = model.off_target if total == "off_target" else model.expect("device", "desktop")
        model.add(banned <= room, "ban")
        return model.solve(solver, method)

    base = solve(0, "HIGHS").solver_report.value
    gains = [(solve(1e-5 * step, "HIGHS").solver_report.value - base) / 1e-5 for step in np.eye(3)]
    np.testing.assert_allclose(solve(0, method=method).shadow_prices["ban"], gains, atol=0.03)


def test_removing_one_side_of_a_range_frees_the_policy_too():
    model = small_model()
    model.remove(model.allow_delivery("a", 0.1, 0.21)[1])
    plan = model.solve()
    assert plan.totals.delivery[0] > 0.22 and (plan.least[0], plan.most[0]) == (0.1, 1.0)


def test_an_array_with_a_column_per_contract():
    """With the qualities themselves as the feature, a constraint on it is one on quality."""
    by_feature, by_total = small_model(rows=60), small_model(rows=60)
    by_feature.add(
        by_feature.expect(dense_qualities(by_feature.publisher, by_feature.scenarios)) <= 0.7
    )
    by_total.add(by_total.quality <= 0.7)
    assert by_feature.solve(method="fast").value == pytest.approx(by_total.solve().value, rel=2e-6)
    assert by_total.solve().value < 0.9 * small_model(rows=60).solve().value
