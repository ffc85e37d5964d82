"""Which bids are demand, whatever their wording, their order and their repetition."""

import numpy as np
import pandas as pd
import pytest
from support import expecting

import cvxyield as cy

pytestmark = expecting("drew no bid")


def highest_with(**cells):
    """Of an auction with a plain bid of 1, and a bid of 2 with these cells."""
    rows = pd.DataFrame(
        {"auction": "a", "bid": [1.0, 2.0]} | {k: ["", v] for k, v in cells.items()}
    )
    return cy.read_bids(rows).highest[0]


@pytest.mark.parametrize(
    "reason",
    [
        *("0", "100", "101", "102.0", "103", "301", "Bid Won", "Lost to Higher Bid", "OUTBID"),
        *("Bid was Below Deal Floor", "Lost to a Bid for a PMP Deal", "Optimized pricing"),
        *("LOST_TO_HIGHER_BID", "floorNotMet", "Bid does not meet price floor", "price too low"),
    ],
)
def test_a_bid_that_lost_on_its_price_is_demand(reason):
    assert highest_with(reason=reason) == highest_with(status=reason) == 2


@pytest.mark.parametrize(
    ("cells", "highest"),
    [
        *(({"reason": word}, 1) for word in ("1", "104", "205", "No consent", "Other")),
        ({"reason": "Creative Filtered - Advertiser Exclusions"}, 1),
        ({"reason": "under the floor", "status": "bidRejected"}, 2),
        ({"reason": "under the floor", "status": "timed out"}, 1),
        ({"reason": "", "status": "bidRejected"}, 1),
        ({"BidDealType": "Programmatic guaranteed"}, 1),
        ({"deal_type": "PG"}, 1),
        ({"deal_type": "Non-guaranteed"}, 2),
        ({"BidDealType": "Preferred deal"}, 2),
    ],
)
def test_other_verdicts(cells, highest):
    assert highest_with(**cells) == highest


@pytest.mark.parametrize("naming", [["bidder"], ["bid id"], ["bidder", "bid id"], []])
def test_the_order_and_the_repetition_of_rows_change_nothing(naming):
    random = np.random.default_rng(0)
    prices = random.lognormal(size=(200, 3)) + 0.3
    floors = random.choice([0.1, 0.3], (200, 3))
    rows = pd.DataFrame(
        {
            "auction": np.arange(200).repeat(3),
            "bid": prices.ravel(),
            "floor": floors.ravel(),
            "number": np.arange(200).repeat(3),
            "format": random.choice(["video", "banner"], 600),
            "bidder": ["ash", "elm", "oak"] * 200,
            "bid id": np.arange(600),
        }
    ).drop(columns=[name for name in ("bidder", "bid id") if name not in naming])
    bids = cy.read_bids(pd.concat([rows, rows]).sample(frac=1, random_state=1))
    order = np.argsort(bids.columns["number"])
    assert np.c_[bids.second, bids.highest][order] == pytest.approx(np.sort(prices)[:, 1:])
    assert bids.floors[order].tolist() == floors.min(axis=1).tolist()
    codes, names = bids.columns["format"]
    assert [names[code] for code in codes[order]] == list(rows.groupby("auction").format.min())


def test_equal_bids_of_two_bidders_are_a_tie_even_under_one_id():
    rows = pd.DataFrame({"auction": "a", "bid": 2.0, "bidder": ["ash", "elm"], "bid id": 1})
    assert cy.read_bids(rows).second.tolist() == [2]


def test_a_test_of_floors_weighs_its_rows_by_their_count():
    rows = pd.DataFrame(
        {"floor": [1, 1, 2, 2], "price": [1.5, None, 3, None], "count": [6, 4, 1, 9]}
    )
    tests = cy.read_outcomes(rows)
    assert [tests.requests.sum(), tests.sold.sum(), tests.revenue.sum()] == [20, 7, 12]


@pytest.mark.parametrize(("seed", "spread"), [(0, 0.3), (1, 1.0), (2, 1.5)])
def test_first_price_keeps_dear_segments_apart_and_no_noise(seed, spread):
    random = np.random.default_rng(seed)
    unit = random.choice(["news", "video"], 20_000, p=[0.95, 0.05])
    rows = pd.DataFrame({"unit": unit, "second": 0.0})
    rows["highest"] = random.lognormal(0, spread, 20_000) * np.where(unit == "video", 8, 1)
    noise = {f"noise {values}": random.integers(values, size=20_000) for values in (2, 30, 400)}
    bids = cy.read_bids(rows.assign(**noise))
    exchange = cy.fit_exchange(bids, rule="first-price", by=["unit", *noise])
    assert exchange.columns == ("unit",)
    video = exchange.curves[exchange.curve_names().index("unit = video")]
    assert video.value(0.0) == pytest.approx(rows.highest[unit == "video"].mean(), rel=0.01)


def test_bids_in_another_currency_are_converted_or_refused():
    bids = pd.DataFrame({"highest": [2.0, 300.0], "second": 1.0, "currency": ["USD", "JPY"]})
    with pytest.raises(cy.InputError, match=r"row 1.*is in USD, but the model's money is in JPY"):
        cy.read_bids(bids, currency="JPY")
    with pytest.raises(cy.InputError, match="is in JPY, but other prices are in USD"):
        cy.read_bids(bids)
    log = cy.read_bids(bids, currency="JPY", currency_rates={"USD": 150})
    assert (log.highest.tolist(), log.second.tolist()) == ([300, 300], [150, 1])


def test_an_auction_whose_floor_was_skipped_has_none():
    bids = {"highest": [0.5, 2.0], "second": 0.0, "floor": 1.0, "skipped": [True, False]}
    assert cy.read_bids(pd.DataFrame(bids)).floors.tolist() == [0, 1]
