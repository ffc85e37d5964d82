"""The peers must solve the same problem, or their times mean nothing. Nothing here is timed."""

import pytest

from benchmarks import peers, publishers


@pytest.mark.parametrize("exchange", [True, False])
def test_the_peers_reach_the_same_optimum_on_a_generated_publisher(exchange, monkeypatch):
    generated = publishers._generated(4)
    monkeypatch.setattr(
        peers, "publisher", lambda _, exchange=True: generated if exchange else generated.without_exchange()
    )
    case = (4, exchange, 300)
    works = [peers.bare_pass(*case), peers.printed_dual(*case, "HIGHS"), peers.sparse_primal(*case, "HIGHS")]
    works += [peers.our_direct(*case, "HIGHS", "dual"), *([] if exchange else [peers.network_simplex(*case)])]
    assert [work() for work in works] == pytest.approx([peers.ours(*case)()] * len(works), rel=2e-6)


def test_generated_publishers_have_the_real_shapes():
    generated = publishers._generated(7)
    assert (len(generated.contracts), len(generated.types), generated.shares.sum()) == (101, 406, pytest.approx(0.16))
