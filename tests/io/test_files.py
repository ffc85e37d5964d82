"""Model files, saved plans and policy state, and the promise that stored files keep opening."""

import json
import os

import numpy as np
import pandas as pd
import pytest
from support import FIXTURES, ROOT, expecting, small_model

import cvxyield as cy

ONE = '[[contracts]]\nname = "a"\nshare = 0.2\n'
TYPE = '[[types]]\nprobability = 1\ncontracts = ["a"]\nmean = [0]\ncovariance = [[1]]\n'


def load_text(folder, text):
    (folder / "model.toml").write_text(text)
    return cy.load(folder / "model.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gama = 1\n" + ONE, "model.toml: unknown key 'gama'; did you mean 'gamma'"),
        (ONE.replace("share", "shares"), "contracts 1: unknown key 'shares'; did you mean 'share'"),
        (
            ONE + TYPE.replace("probability", "probabilty"),
            "types 1: unknown key 'probabilty'; did you mean 'probability'",
        ),
        (
            ONE + '[exchange.bids]\nfiel = "x"',
            "exchange.bids: unknown key 'fiel'; did you mean 'file'",
        ),
        (
            ONE + "[exchange.segments.a]\nbiders = 2",
            "exchange.segments.a: unknown key 'biders'; did you mean 'bidders'",
        ),
        (ONE + '[exchange]\nvaluation = { distribution = "lognormal" }', "did you mean 'lognorm'"),
        (
            ONE + '[exchange]\nvaluation = { distribution = "describe" }',
            "unknown scipy.stats distribution",
        ),
        (
            ONE + '[exchange]\nvaluation = { distribution = "expon", scal = 1 }',
            "did you mean 'scale'",
        ),
        (ONE + "[exchange]\nbidders = 2", "exactly one of"),
        (ONE + '[exchange.bids]\nfile = "gone.csv"', "gone.csv: no such file"),
        (ONE + '[exchange]\nprice_unit = "cpn"', "did you mean 'cpm'"),
        (ONE.replace("0.2", '"0.2"'), "contracts 1.share: should be a valid number"),
        (ONE.replace("0.2", "nan"), "contracts 1: the share of contract 'a'"),
        (ONE.replace("share = 0.2", "count = 5"), "needs the horizon"),
        (ONE + TYPE.replace("[[1]]", "[[-1]]"), "not positive semidefinite"),
        (ONE + TYPE.replace("[0]", "[0, 1]"), "needs 1 means"),
        ("version = 9\n" + ONE, "upgrade cvxyield"),
        ("name = ", "not valid TOML"),
        ("", "there must be 1 to 2,000 contracts"),
        (
            ONE + TYPE + '[[constraints]]\nkind = "revenue_flor"',
            "constraints 1: .* did you mean 'revenue_floor'",
        ),
        (
            ONE + TYPE + '[[constraints]]\nkind = "revenue_floor"\natleast = 1',
            "did you mean 'at_least'",
        ),
        (ONE + TYPE + '[[constraints]]\nkind = "revenue_floor"', "needs the key 'at_least'"),
        (ONE + TYPE + '[[constraints]]\nkind = "revenue_floor"\nat_least = "x"', "finite number"),
        (ONE + TYPE + "[[constraints]]\nkind = [1]", "unknown constraint kind"),
        (
            ONE
            + TYPE
            + '[[constraints]]\nkind = "segment_mix"\ncolumn = 3\nsegment = 1\nat_least = 0',
            "unknown column",
        ),
    ],
)
def test_a_bad_model_names_the_key_and_suggests_the_right_one(tmp_path, text, message):
    with pytest.raises(cy.InputError, match=message):
        publisher = load_text(tmp_path, text)
        cy.Model(publisher, publisher.sample(10))


@expecting("drew no bid")
def test_a_model_reads_an_ad_servers_exports_as_they_are(tmp_path):
    (tmp_path / "orders.csv").write_text("Order;Volume;Floor\nA;20;1,5\n")
    (tmp_path / "log.csv").write_text("Req,Order,Score\n1,A,2\n2,A,1\n")
    (tmp_path / "bids.csv").write_text("Req^Offer\n1^3000\n1^1000\n2^2000\n")
    publisher = load_text(
        tmp_path,
        """impressions = 100
        contract_list.file = "orders.csv"
        contract_list.columns = { name = "Order", count = "Volume", min_quality = "Floor" }
        log.file = "log.csv"
        log.columns = { impression = "Req", contract = "Order", quality = "Score" }
        [exchange]
        price_unit = "cpm"
        reserve = 2000
        revenue_share = 0.5
        bids = { file = "bids.csv", columns = { auction = "Req", bid = "Offer" } }
        """,
    )
    plan = cy.Model(publisher, publisher.log).solve()
    assert list(plan.shadow_prices) == ["quality floor A"]
    assert plan.value == pytest.approx(0.2 * 2 + 0.8 * 0.5 * 2)


def test_publisher_files(tmp_path):
    (tmp_path / "pub9-ads.txt").write_text(
        "advertiser: 4 rho: 0.1\r\nadvertiser: 5 rho: 0.2\r\nadvertiser: 6 rho: 0\r\n"
    )
    types = (
        "type: 1 prob: 0.99999 advertisers: [4, 5, 6] mean: [1, 2, 3] cov: [11, 2, 22, 3, 4, 33]\n"
    )
    (tmp_path / "pub9-types.txt").write_text(types)
    with pytest.raises(cy.InputError, match=r"pub9-adx\.txt: no such file"):
        cy.load(tmp_path / "pub9-ads.txt")
    (tmp_path / "pub9-adx.txt").write_text("accept.prob price revenue\n0 90 5\n0.5 4 2\n")
    publisher = cy.load(tmp_path / "pub9-ads.txt", penalty=7)
    assert publisher.types[0].covariance.tolist() == [[11, 2, 3], [2, 22, 4], [3, 4, 33]]
    assert (publisher.names, publisher.penalties[0], publisher.exchange.curves[0].value(0)) == (
        ("4", "5", "6"),
        7,
        2,
    )
    (tmp_path / "pub9-types.txt").write_text("\n" + types.replace("22", "x"))
    with pytest.raises(cy.InputError, match=r"pub9-types\.txt, line 2: 'x' is not a number"):
        cy.load(tmp_path / "pub9-ads.txt")


def test_a_saved_model_solves_to_the_same_plan(tmp_path):
    publisher = cy.load(ROOT / "models" / "segments.toml")
    cy.save_model(publisher, tmp_path / "copy.toml")
    first, second = (
        cy.Model(each, each.sample(3000)).solve()
        for each in (publisher, cy.load(tmp_path / "copy.toml"))
    )
    assert second.value == pytest.approx(first.value, rel=1e-9) and list(
        second.shadow_prices
    ) == list(first.shadow_prices)


def test_a_loaded_plan_makes_the_same_decisions(tmp_path):
    model = small_model(discrete=True)
    model.add(model.expect("device", "mobile") >= 0.75 * model.delivery, "mix")
    plan, impressions = model.solve(method="primal"), model.scenarios.draw(5000)
    plan.save(tmp_path / "plan.json")
    loaded = cy.load_plan(tmp_path / "plan.json")
    first, second = (
        each.policy(5000, 3).run(impressions, np.full(5000, 4.0)) for each in (plan, loaded)
    )
    np.testing.assert_array_equal(
        [first.reserves, first.contracts], [second.reserves, second.contracts]
    )
    assert (loaded.contracts(), loaded.shadow_rows(), loaded.solver_report) == (
        plan.contracts(),
        plan.shadow_rows(),
        plan.solver_report,
    )


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda plan: plan.update(version=9), "version 9 is not known"),
        (lambda plan: plan.update(format="other"), "not a cvxyield plan"),
        (lambda plan: plan.pop("names"), "lacks the key 'names'"),
        (lambda plan: plan["penalties"].pop(), "must hold 3 finite numbers"),
        (lambda plan: plan.update(exchange=3), "damaged"),
        (lambda plan: plan.update(value=float("nan")), "certificate is damaged"),
        (lambda plan: plan.update(status=None), "certificate is damaged"),
        (lambda plan: plan["rule"]["ties"]["knots"].__setitem__(0, 10**6), "does not fit"),
        (lambda plan: plan["rule"]["prices"].pop(), "does not fit"),
    ],
)
def test_a_damaged_plan_is_refused(tmp_path, damage, message):
    document = json.loads((FIXTURES / "plan-v1.json").read_text())
    damage(document)
    (tmp_path / "plan.json").write_text(json.dumps(document))
    with pytest.raises(cy.InputError, match=message):
        cy.load_plan(tmp_path / "plan.json")


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "plan.json").write_text("old")
    plan = cy.load_plan(FIXTURES / "plan-v1.json")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(cy.InputError, match="No space left"):
        plan.save(tmp_path / "plan.json")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("plan.json", "old")]


@pytest.mark.parametrize("name", ["plan-v1-features", "plan-v2"])
def test_a_frozen_plan_makes_its_frozen_decisions(name, tmp_path):
    """Each row is an impression, its highest bid, and the decision of the release that wrote the
    plan.
    """
    plan, log = (
        cy.load_plan(FIXTURES / f"{name}.json"),
        pd.read_csv(FIXTURES / f"{name}-decisions.csv"),
    )
    impressions = cy.Scenarios.from_array(
        plan.names, log[list(plan.names)], columns=dict(log[["device", "age"]])
    )
    stream = plan.policy(len(log), seed=3).run(impressions, log["bid"])
    np.testing.assert_array_equal(
        [stream.reserves, stream.contracts], [log["reserve"], log["contract"]]
    )
    plan.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(
        (FIXTURES / f"{name}.json").read_text()
    )


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda plan: plan.pop("groupings"), "lacks the key 'groupings'"),
        (lambda plan: plan["groupings"][0]["labels"].pop(), "finite numbers|does not fit"),
        (lambda plan: plan["groupings"][0].update(labels=["d", "d", "t"]), "distinct texts"),
        (lambda plan: plan["groupings"].append(plan["groupings"][0]), "listed twice"),
        (lambda plan: plan["rule"]["weights"].pop(), "does not fit"),
    ],
)
def test_a_plan_with_damaged_groups_is_refused(tmp_path, damage, message):
    document = json.loads((FIXTURES / "plan-v2.json").read_text())
    damage(document)
    (tmp_path / "plan.json").write_text(json.dumps(document))
    with pytest.raises(cy.InputError, match=message):
        cy.load_plan(tmp_path / "plan.json")


def test_version_1_files_open_whole(tmp_path):
    """The fixtures are frozen. If this fails, add a migration; never write them again."""
    plan = cy.load_plan(FIXTURES / "plan-v1.json")
    plan.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(
        (FIXTURES / "plan-v1.json").read_text()
    )

    publisher = cy.load(FIXTURES / "model-v1.toml")
    assert cy.Model(publisher, publisher.sample(50_000)).solve().value == pytest.approx(
        plan.value, rel=2e-3
    )

    policy = plan.resume(FIXTURES / "policy-state-v1.json")
    policy.record(policy.pending, sold=False)
    for line in (FIXTURES / "decisions-v1.jsonl").read_text().splitlines():
        qualities, features, reserve, contract, sold = json.loads(line)
        decision = policy.decide(qualities, features)
        assert (decision.reserve, decision.contract) == (reserve or np.inf, contract)
        policy.record(decision, sold)
    assert policy.remaining == 0 and policy.delivered["cars"] == policy.booked["cars"]


def test_a_saved_contract_stays_on_target_only(tmp_path):
    publisher = cy.Publisher([cy.Contract("a", 0.1, on_target_only=True), cy.Contract("b", 0.1)])
    cy.save_model(publisher, tmp_path / "model.toml")
    contracts = cy.load(tmp_path / "model.toml").contracts
    assert [bool(contract.on_target_only) for contract in contracts] == [True, False]
