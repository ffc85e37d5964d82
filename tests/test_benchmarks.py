"""The peers must solve the same problem, or their times mean nothing. Nothing here is timed."""

import pytest

from benchmarks import books, grouped, peers, publishers


@pytest.mark.parametrize("exchange", [True, False])
def test_the_peers_reach_the_same_optimum_on_a_generated_publisher(exchange, monkeypatch):
    generated = publishers._generated(4)
    monkeypatch.setattr(
        peers,
        "publisher",
        lambda _, exchange=True: generated if exchange else generated.without_exchange(),
    )
    case = (4, exchange, 300)
    works = [
        peers.bare_pass(*case),
        peers.printed_dual(*case, "HIGHS"),
        peers.sparse_primal(*case, "HIGHS"),
    ]
    works += [
        peers.our_direct(*case, "HIGHS", "dual"),
        *([] if exchange else [peers.network_simplex(*case)]),
    ]
    assert [work() for work in works] == pytest.approx([peers.ours(*case)()] * len(works), rel=2e-6)


@pytest.mark.parametrize(
    "case", [case for case, (contracts, _, _) in grouped.CASES.items() if contracts == 100]
)
def test_the_sparse_primal_reaches_the_same_optimum_on_a_generated_book(
    case, monkeypatch, tmp_path
):
    monkeypatch.setattr(books, "HAS_TRAFFIC", False)
    path = books.prepare(8, tmp_path, rows=3000)
    ours = grouped.build(case, *books.load(path, 250)).solve(method="fast", quiet=True)
    assert ours.value == pytest.approx(grouped.sparse_primal(case, path, 250, "HIGHS")(), rel=2e-6)


def test_generated_publishers_have_the_real_shapes():
    generated = publishers._generated(7)
    assert (len(generated.contracts), len(generated.types), generated.shares.sum()) == (
        101,
        406,
        pytest.approx(0.16),
    )
