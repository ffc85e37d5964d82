import pickle

import cvxpy as cp
import numpy as np
import pytest
from support import (
    CURVE,
    assert_policy_matches,
    expecting,
    impression,
    publisher_of,
    random_scenarios,
    small_model,
)
from textbook import Textbook

import cvxyield as cy
from cvxyield import limits
from cvxyield.policy.catalogue import POLICIES


def proportional(model, groups):
    return groups.supply / groups.supply.sum(axis=0).clip(1e-300) * model.publisher.shares[None]


def floors(model):
    model.add(model.by("day").delivery >= 0.9 * proportional(model, model.by("day")), "floors")


def two_groupings(model):
    floors(model)
    region = model.by("region")
    distances = cp.sum(cp.abs(region.delivery - proportional(model, region)), axis=0)
    model.add(distances <= 0.1 * model.publisher.shares + 1e-3, "mix")


def exchange(model):
    day, region = model.by("day"), model.by("region")
    model.add(day.sold <= 0.06)
    model.add(region.revenue[0] <= 0.1)
    model.add_to_objective(0.5 * cp.min(day.revenue[:2]))


def quality(model):
    region = model.by("region")
    model.add(region.quality <= 4 * region.delivery)
    model.add_to_objective(
        -0.3 * cp.sum(model.by("day").off_target[0]) + 0.2 * cp.sum(region.quality[1])
    )


def bans(model):
    model.add(model.by("day").delivery[0] <= 0)
    model.add(model.by("region").off_target[1] == 0)


def squares(model):
    day = model.by("day")
    model.add_to_objective(-30 * cp.sum_squares(day.delivery - proportional(model, day)))


def ball(model):
    day = model.by("day")
    model.add(cp.norm(day.delivery - proportional(model, day), axis=0) <= 0.02)


def entropy(model):
    model.add_to_objective(0.3 * cp.sum(cp.entr(model.by("day").delivery + 0.01)))


def powers(model):
    model.add_to_objective(
        0.3 * cp.sum(cp.power(model.by("day").delivery + 0.01, 0.3, approx=False))
    )


LINEAR = [floors, two_groupings, exchange, quality, bans]


def instance(seed, rows=None):
    """A model and the same in the textbook.

    The last region has no impression, and another hardly any.
    """
    generator = np.random.default_rng(seed)
    rows, contracts = rows or int(generator.choice([12, 60, 150])), int(generator.integers(1, 6))
    curve, gamma = (CURVE, CURVE, None)[seed % 3], (1.0, 0.0, 0.05, 1.0)[seed % 4]
    publisher = publisher_of(
        0.5 * generator.dirichlet(np.ones(contracts)), generator.choice([0.0, 2.0]), curve
    )
    qualities = random_scenarios(
        publisher, rows + 1, seed, seed % 5 < 2, generator.choice([0.3, 0.8])
    ).to_array()
    days = np.r_[np.arange(3), generator.integers(0, 3, rows - 2)]
    regions = np.r_[
        ["east", "north", "south"], generator.choice(["east", "north"], rows - 3), ["west"]
    ]
    columns, weights = {"day": days, "region": regions}, generator.choice([1.0, 3.0], rows + 1)
    scenarios = cy.Scenarios.from_array(
        publisher.names, qualities, weights=weights, columns=columns
    )[:rows]
    labelled = {
        "day": (days[:rows], [0, 1, 2]),
        "region": (regions[:rows], ["east", "north", "south", "west"]),
    }
    return cy.Model(publisher, scenarios, gamma), Textbook(publisher, scenarios, gamma, labelled)


def assert_agrees(model, textbook, add, *methods):
    add(model), add(textbook)
    truth = textbook.optimum()
    for method in methods:
        fresh = model.with_scenarios(model.scenarios)
        if truth == -np.inf:
            with pytest.raises(cy.InfeasibleError):
                fresh.solve(method=method)
            continue
        plan = fresh.solve(method=method)
        assert (plan.status, plan.value) == ("optimal", pytest.approx(truth, rel=1e-6, abs=1e-8))
        assert plan.upper_bound >= truth - 1e-7
        assert_policy_matches(model, plan)


@pytest.mark.parametrize("add", LINEAR)
@pytest.mark.parametrize("seed", range(5))
def test_every_method_reaches_the_textbook_optimum(seed, add):
    assert_agrees(*instance(seed), add, "fast", ("primal", "dual")[seed % 2])


@pytest.mark.parametrize("add", [*LINEAR, squares])
@pytest.mark.parametrize("seed", range(8, 13))
def test_the_method_for_thousands_of_prices_reaches_it_too(seed, add, tune):
    tune(most_free=0)
    assert_agrees(*instance(seed), add, "fast")


@pytest.mark.parametrize("add", [ball, entropy, powers])
@pytest.mark.parametrize("most_free", [0, 1000])
def test_cones_on_groups(add, most_free, tune):
    tune(most_free=most_free)
    assert_agrees(*instance(3, 80), add, "fast")


@pytest.mark.parametrize("few", [0, 1000])
def test_representativeness_in_either_form_is_the_textbooks(few, monkeypatch):
    monkeypatch.setattr("cvxyield.model.constraints.mixes._FEW_SEGMENTS", few)
    model, textbook = instance(0, 150)
    names, day, free = (
        cy.constraints.representativeness(model, "day", 0.01),
        textbook.by("day"),
        textbook.optimum(),
    )
    textbook.add(
        cp.sum(cp.abs(day.delivery - proportional(model, day)), axis=0) / 2
        <= 0.01 * model.publisher.shares
    )
    plan = model.solve(method="fast")
    assert plan.value == pytest.approx(textbook.optimum(), rel=1e-6) and plan.value < 0.999 * free
    assert list(plan.shadow_prices) == names and "day=2" in plan.totals.expected


@pytest.mark.parametrize(
    ("sign", "words"), [(1, "least .* is more than"), (-1, "most .* is less than")]
)
def test_bounds_on_groups_that_cannot_add_up_to_the_share(sign, words):
    publisher = publisher_of([0.02] * 10)
    scenarios = random_scenarios(publisher, 20_000).with_columns({"day": np.arange(20_000) % 28})
    model = cy.Model(publisher, scenarios)
    asked = np.full((28, 10), 0.02 / 28) * (1 - 0.5 * sign)
    asked[:, 4] = 0.02 / 28 * (1 + 0.01 * sign)
    model.add(sign * model.by("day").delivery >= sign * asked, "pacing")
    with pytest.raises(
        cy.InfeasibleError, match=f"pacing: the {words} its share of 0.02"
    ) as caught:
        model.solve()
    assert "contract e " in str(caught.value)


def test_groups_are_sorted_labels_and_their_totals_add_up():
    model, textbook = instance(0, 150)
    region, day = model.by("Region"), model.by("day")
    assert (region.groups, day.groups) == (("east", "north", "south", "west"), ("0", "1", "2"))
    assert model.by("region") is region and region.delivery.shape == (4, len(model.publisher.names))
    np.testing.assert_allclose(region.supply, textbook.by("region").supply, atol=1e-15)
    totals = model.solve().totals
    for column in "region", "DAY":
        for kind in "delivery", "quality", "off_target", "revenue", "sold":
            np.testing.assert_allclose(
                getattr(totals.by(column), kind).sum(axis=0), getattr(totals, kind), atol=1e-12
            )
    np.testing.assert_allclose(region.quality.value, totals.by("region").quality, atol=1e-12)
    assert not totals.by("region").delivery[3].any()
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(totals)).by("day").sold, totals.by("day").sold
    )


def test_whole_numbers_are_in_numeric_order():
    model = small_model(rows=4)
    model.scenarios = model.scenarios.with_columns(
        {"zone": [10, -1, 9, 10], "code": ["10", "9", "9", "100"]}
    )
    assert (model.by("zone").groups, model.by("code").groups) == (
        ("-1", "9", "10"),
        ("9", "10", "100"),
    )


@pytest.mark.parametrize("most_free", [0, 1000])
def test_segments_and_groups_are_the_same_totals(most_free, tune):
    tune(most_free=most_free)
    (model, _), (by_segment, textbook) = instance(0, 150), instance(0, 150)
    floors(model)
    for day, floor in enumerate(0.9 * proportional(by_segment, textbook.by("day"))):
        by_segment.add(by_segment.expect("day", day) >= floor)
    either = by_segment.expect("day", 0, 2)
    plan, other = model.solve(method="fast"), by_segment.solve(method="fast")
    assert other.value == pytest.approx(plan.value, rel=1e-6)
    np.testing.assert_allclose(
        either.value, other.totals.expected["day=0"] + other.totals.expected["day=2"]
    )
    np.testing.assert_array_equal(plan.totals.expected["day=1"], plan.totals.by("day").delivery[1])
    assert_policy_matches(by_segment, other)


@pytest.mark.parametrize("most_free", [0, 1000])
def test_a_matrix_of_shadow_prices_matches_finite_differences(most_free, tune):
    tune(most_free=most_free)

    def constrained(which, looser=0.0):
        each = instance(0, 150)[which]
        day = each.by("day")
        limit = 0.99 * proportional(each, day)
        limit[0] *= 0.2
        each.add(day.delivery[:2] <= limit[:2] + looser, "caps")
        return each

    plan = constrained(0).solve(method="fast", tolerance=1e-8)
    prices, base = plan.shadow_prices["caps"], constrained(1).optimum()
    steps = 1e-6 * np.eye(prices.size).reshape(-1, *prices.shape)
    gains = np.reshape(
        [(constrained(1, step).optimum() - base) / 1e-6 for step in steps], prices.shape
    )
    np.testing.assert_allclose(prices, gains, atol=2e-3)
    assert (prices[0] > 1).sum() >= 4


def test_the_price_of_banning_a_group_is_the_gain_from_lifting_it_a_little():
    def banned(which, room=0.0):
        each = instance(0, 150)[which]
        each.add(each.by("day").delivery[1] <= room, "ban")
        return each

    prices, base = banned(0).solve(method="fast").shadow_prices["ban"], banned(1).optimum()
    gains = [(banned(1, 1e-6 * step).optimum() - base) / 1e-6 for step in np.eye(len(prices))]
    np.testing.assert_allclose(prices, gains, atol=0.03)


def test_shadow_prices_and_conflicts_name_the_group_and_the_contract():
    model = small_model()
    device = model.by("device")
    model.add(device.delivery >= 0.01, "floors")
    assert model.solve().shadow_rows()[4][0] == "floors [device=mobile, b]"
    model.add(device.delivery >= np.array([[0, 0, 0], [0, 0.16, 0]]), "too much")
    with pytest.raises(
        cy.InfeasibleError,
        match=r"too much: for device=mobile, contract b it can reach at most 0\.1[45]",
    ):
        model.solve()


@expecting("cannot be met", "was missed")
@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.usefixtures("short_timetable")
def test_a_policy_decides_alike_singly_in_a_stream_and_from_files(name, tmp_path):
    model = instance(0, 150)[0]
    two_groupings(model), exchange(model)
    plan, impressions = model.solve(method="fast"), model.scenarios.draw(300)
    plan.save(tmp_path / "plan.json")
    single, streamed = (
        cy.make_policy(name, model, 300, 1, each)
        for each in (plan, cy.load_plan(tmp_path / "plan.json"))
    )
    stream = streamed.run(impressions, np.full(300, 4.0))
    for row in range(300):
        decision = single.decide(*impression(impressions, row))
        single.record(decision, decision.reserve <= 4.0)
        assert (decision.reserve, decision.contract) == (
            stream.reserves[row],
            (*plan.names, None)[stream.contracts[row]],
        )
    assert single.delivered == single.booked


def test_the_simulator_counts_the_plans_totals_by_group():
    model = instance(0, 150)[0]
    two_groupings(model), exchange(model)
    plan = model.solve(method="fast")
    run = cy.simulate(model, plan, impressions=2_000_000)
    for column in "day", "region":
        for kind, error in (
            ("delivery", 1e-3),
            ("off_target", 1e-3),
            ("sold", 1e-3),
            ("quality", 5e-3),
            ("revenue", 5e-3),
        ):
            reached, planned = (
                getattr(totals.by(column), kind) for totals in (run.totals, plan.totals)
            )
            np.testing.assert_allclose(reached, planned, atol=error)
    assert run.is_exact and run.value.mean == pytest.approx(plan.value, rel=3e-3)
    assert cy.fluid_limit(model, plan).value == pytest.approx(plan.value, rel=1e-6)


def test_a_value_that_the_model_never_saw_is_served_with_a_warning():
    model = small_model()
    model.add(model.by("device").delivery[0] >= 0.1)
    policy = model.solve().policy(10**6)
    with pytest.warns(UserWarning, match="device = 'tv' is none of the model's groups"):
        assert policy.decide({"a": 100.0}, {"device": "tv"}).contract == "a"
    with pytest.raises(cy.InputError, match="depends on 'device'"):
        policy.decide({"a": 100.0})


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda m: m.by("devise"), "did you mean 'device'"),
        (lambda m: m.by("age"), "need text or whole numbers"),
        (lambda m: m.by("holes"), "no number in impression 2"),
        (lambda m: m.by("id"), f"too many groups: 2,001.*limit is {limits.MAX_GROUPS:,} groups"),
        (lambda m: m.solve().totals.by("device"), r"Call model.by\('device'\) before solving"),
        (
            lambda m: (t := m.solve().totals, m.by("device"), m.evaluate(t)),
            "lack the groups of 'device'",
        ),
        (lambda m: m.add(small_model().by("device").sold <= 1), "another model"),
    ],
)
def test_misuse_is_refused(misuse, message):
    model = small_model(rows=2001)
    model.scenarios = model.scenarios.with_columns(
        {"id": np.arange(2001), "holes": np.resize([1, np.nan], 2001)}
    )
    with pytest.raises(cy.InputError, match=message):
        misuse(model)
