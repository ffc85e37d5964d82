import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import write

import cvxyield as cy

NAN = np.nan
pytestmark = pytest.mark.filterwarnings("ignore:.*drew no bid")


@pytest.mark.parametrize(
    ("text", "highest", "second"),
    [
        (
            "KeyPart,TimeUsec2,BidPrice,BidRejectionReason\na,1,50,Blocked advertiser\n"
            "a,1,1.1,Winner\na,1,0.9,Outbid\n"
            "b,1,0.2,Floor\nc,1,7,No consent\n",
            [1.1, 0.2, NAN],
            [0.9, 0, 0],
        ),
        (
            "Auction ID,Bidder,Bid,Winning bid\n1,ix,2.45,2.45\n1,ox,1.1,2.45\n2,ix,0.8,0.8\n",
            [2.45, 0.8],
            [1.1, 0],
        ),
        (
            "auctionId,adUnitCode,bidder,bid\n1,top,ix,2.45\n1,side,ix,2.4\n1,side,ox,0.3\n",
            [2.45, 2.4],
            [0, 0.3],
        ),
        (
            "auctionId,cpm,status\n1,9,timedOut\n1,2,rendered\n1,1,targetingSet\n2,0,noBid\n",
            [2, NAN],
            [1, 0],
        ),
        ("auctionId,cpm,isTimeout\n1,9,true\n1,2,false\n", [2], [0]),
        ("auctionId,cpm,timeToRespond,timeout\n1,9,1200,1000\n1,2,300,1000\n", [2], [0]),
        ("Highest bid (CPM),Second bid (CPM)\n2.45,1.1\n", [2.45], [1.1]),
        ("highest,second,currency\nUSD 2.45,USD 1.10,USD\n", [2.45], [1.1]),
    ],
)
def test_only_bids_that_could_win_count(tmp_path, text, highest, second):
    bids = cy.read_bids(write(tmp_path, text), "cpm")
    np.testing.assert_allclose([bids.highest * 1000, bids.second * 1000], [highest, second])


@pytest.mark.parametrize(
    "text",
    [
        "auction,bid\n1,$2.45\n1,¥300\n",
        "auction,bid,currency\n1,2.45,USD\n1,300,JPY\n",
        "highest,second\n$2.45,€1\n",
        "highest (USD),second (EUR)\n2.45,1\n",
    ],
)
def test_two_currencies_are_refused(tmp_path, text):
    with pytest.raises(cy.InputError, match="one currency"):
        cy.read_bids(write(tmp_path, text))


def test_a_header_that_names_another_unit_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="--price-unit cpm"):
        cy.read_bids(write(tmp_path, "Highest bid (CPM),Second bid (CPM)\n2.45,1.1\n"))


def test_ad_manager_pays_the_net_first_price_on_a_part_of_all_requests(tmp_path):
    rows = (
        f"k{at}^{at}^{price}^{why}\n"
        for at in range(100)
        for price, why in [(1 + at % 4, "Winner"), (0.5, "Outbid")]
    )
    write(tmp_path, "KeyPart^TimeUsec2^BidPrice^BidRejectionReason\n" + "".join(rows), "bids")

    def exchange(terms="", options=""):
        model = (
            f'[[contracts]]\nname="a"\nshare=0.1\n[exchange]\nbids={{file="bids"{options}}}\n'
            f"{terms}"
        )
        found = cy.load(write(tmp_path, model, "model.toml")).exchange
        return found.rule, found.net_curves[0].revenue.max(), found.curves[0].acceptance.max()

    with pytest.warns(UserWarning, match="requests = N"):
        assert exchange() == ("first-price", 2.5, 1)
    assert exchange(options=", requests=400") == ("first-price", 2.5 / 4, 0.25)
    with pytest.warns(UserWarning, match="net already"):
        assert exchange("revenue_share=0.2") == ("first-price", 2.5, 1)
    with pytest.warns(UserWarning, match="from a first-price auction"):
        assert exchange('rule="second-price"')[0] == "second-price"
    with pytest.raises(cy.InputError, match="requests must be a whole number from 100"):
        exchange(options=", requests=50")


@given(
    st.integers(1, 9999),
    st.sampled_from([("cpm", 3), ("micros", 6), ("cpm-micros", 9)]),
    st.booleans(),
)
def test_a_bid_that_equals_the_reserve_sells_in_every_unit(cents, unit, is_single):
    price, (name, places) = cents / 100, unit
    frame = pd.DataFrame(
        {"highest": [price] * 10, "second": 0.0}, dtype=np.float32 if is_single else float
    )
    bids, written = cy.read_bids(frame, name), float(f"{price}e-{places}")
    publisher = cy.Publisher([cy.Contract("a", 0.1)], exchange=cy.fit_exchange(bids))
    assert publisher.exchange.curves[0].reserves[1] == written
    assert bids.curve(reserve=price * 10.0**-places).acceptance[-1] == 1
    log = cy.Scenarios.from_array(["a"], np.full((10, 1), written / 10))
    plan = cy.Model(publisher, log).solve(method="fast")
    for bid in written, price / 10**places, price * 10.0**-places:
        assert plan.policy(10).run(log, np.full(10, bid)).sold.sum() == 9
    assert plan.policy(10).run(log, np.full(10, written * (1 - 1e-9))).sold.sum() == 0


def test_a_curve_with_two_probabilities_for_one_price_is_pointed_out():
    with pytest.warns(
        UserWarning, match=r"the one reserve 4 with two probabilities, 0\.5 and 0\.6"
    ):
        curve = cy.Curve.from_points([0.2, 0.5, 0.6], [6, 4, 4])
    assert curve.acceptance[-1] == 0.6
