"""The tie sets that occur in a sample under a rule, and the totals that a split of them gives."""

from __future__ import annotations

import uuid
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Bools, Floats, Ints, Keys, offsets, spans, stable_order
from cvxyield.market.traffic.sparse import number_tuples
from cvxyield.pricing.layout import Layout
from cvxyield.pricing.passes.blocks import Blocks
from cvxyield.pricing.passes.sample import Sample
from cvxyield.pricing.passes.sweep import OFF, tied_options, tied_rows, totals_by_owner
from cvxyield.pricing.rule import Rule, TieTable
from cvxyield.pricing.ties.effects import delivery_effects, sale_effects

_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class TieSets:
    """Sets of impressions with the same tied options and knots.

    An *arc* joins a set to one of its contracts, and an *offer* joins it to one of its knots. Each
    `*_totals` matrix has a column of totals: for a set split by the prices, for an arc that
    delivers the whole set, and for an offer made to the whole set. `untied` covers all other
    impressions.
    """

    keys: Keys
    masses: Floats
    can_discard: Bools
    arc_sets: Ints
    arc_contracts: Ints
    offer_sets: Ints
    offer_knots: Ints
    offer_sales: Floats
    untied: Floats
    kept_totals: Any
    arc_totals: Any
    offer_totals: Any

    def by_set(self, sets: Ints, values: Floats) -> Floats:
        return np.bincount(sets, values, len(self.keys)).astype(float)

    def split(
        self, keep: Floats, offers: Floats, arcs: Floats, contracts: int
    ) -> tuple[TieTable, Floats]:
        """Return the table for these parts of each set, and the totals that it really gives.

        A solver's answer may be slightly outside its constraints, so it is first made into
        probabilities.
        """
        offers, arcs = (np.where(parts > _NEGLIGIBLE, parts, 0.0) for parts in (offers, arcs))
        offered = self.by_set(self.offer_sets, offers)
        keep = np.where(offered > 0, keep.clip(0, 1), 1.0)
        knot_parts = offers / offered.clip(_NEGLIGIBLE)[self.offer_sets]
        unsold = (1 - keep) * self.by_set(self.offer_sets, knot_parts * (1 - self.offer_sales))
        shared = np.maximum(unsold, self.by_set(self.arc_sets, arcs)).clip(_NEGLIGIBLE)
        option_parts = arcs / shared[self.arc_sets]
        totals = (
            self.untied
            + self.kept_totals @ keep
            + self.offer_totals @ (knot_parts * (1 - keep)[self.offer_sets])
            + self.arc_totals @ (option_parts * unsold[self.arc_sets])
        )
        listed = keep < 1
        every = np.arange(len(keep))
        discards = 1 - self.by_set(self.arc_sets, option_parts)
        options = (
            np.r_[self.arc_sets, every],
            np.r_[self.arc_contracts, np.full(len(keep), contracts)],
        )
        table = TieTable.of(
            self.keys[listed],
            keep[listed],
            *_ragged(listed, self.offer_sets, self.offer_knots, knot_parts),
            *_ragged(listed, *options, np.r_[option_parts, discards]),
        )
        return table, totals


def _ragged(listed: Bools, sets: Ints, items: Ints, parts: Floats) -> tuple[Ints, Ints, Floats]:
    used = np.flatnonzero(listed[sets] & (parts > 1e-15))
    used = used[np.argsort(sets[used], kind="stable")]
    return offsets(np.bincount(sets[used], minlength=len(listed))[listed]), items[used], parts[used]


def find_ties(
    sample: Sample, rule: Rule, totals: Floats, arcs_per_option: int | None = None
) -> TieSets:
    """Return the tie sets of the sample under the rule, given the rule's own `totals`.

    With `arcs_per_option`, each option keeps only its heaviest sets.
    """
    layout = sample.layout
    ticket = uuid.uuid4().hex
    parts = [part for part in sample.each(_list_sets, rule, ticket) if part]
    if not parts:
        none = np.zeros(0, np.int64)
        nothing = sp.csc_array((layout.size, 0))
        return TieSets(
            none.astype(np.uint64),
            np.zeros(0),
            none > 0,
            none,
            none,
            none,
            none,
            np.zeros(0),
            totals,
            *[nothing] * 3,
        )
    listed, masses, low, high = (
        np.concatenate([part[field] for part in parts]) for field in range(4)
    )
    # A key is a hash of the options and knots, so the parts agree on it.
    keys, examples, sets = np.unique(listed, return_index=True, return_inverse=True)
    masses = np.bincount(sets, masses).astype(float)
    options = sp.vstack([part[4] for part in parts], format="csr")[examples]
    chosen: Ints = np.arange(len(keys))
    if arcs_per_option is not None:
        options, chosen = _keep_heaviest(options, masses, arcs_per_option)
    keys = keys[chosen]
    masses = masses[chosen]
    options = options[chosen]
    low = low[examples[chosen]]
    high = high[examples[chosen]]
    arcs = options[:, : layout.contracts].tocoo()
    offer_sets = np.repeat(np.arange(len(keys)), high - low + 1)
    offer_knots = spans(low, high - low + 1)
    sums = [
        part
        for part in sample.each(_sum_sets, rule, ticket, keys, arcs, offer_sets, offer_knots)
        if part
    ]
    kept, arc_totals, offer_totals = (
        sum(matrices[1:], matrices[0]) for matrices in zip(*sums, strict=True)
    )
    return TieSets(
        keys,
        masses,
        options[:, [layout.contracts]].toarray()[:, 0] > 0,
        arcs.row,
        arcs.col,
        offer_sets,
        offer_knots,
        sample.knots.acceptance[offer_knots],
        totals - kept.sum(axis=0),
        kept.T,
        arc_totals,
        offer_totals,
    )


def _list_sets(sample: Sample, rule: Rule, ticket: str) -> tuple[Any, ...] | None:
    """Return the key, mass, first and last knot and options of each set in one part."""
    blocks = sample.blocks
    pricing = sample.pricing(rule)
    tied = tied_rows(blocks, pricing)
    if not len(tied):
        return None
    sample.handed_on[ticket] = tied
    keys, examples, sets = np.unique(tied["key"], return_index=True, return_inverse=True)
    options = tied_options(blocks.select(tied["row"][examples], np.ones(len(keys))), pricing)
    return (
        keys,
        np.bincount(sets, tied["weight"]),
        tied["low"][examples],
        tied["high"][examples],
        options,
    )


def _sum_sets(
    sample: Sample,
    rule: Rule,
    ticket: str,
    keys: Keys,
    arcs: Any,
    offer_sets: Ints,
    offer_knots: Ints,
) -> tuple[Any, Any, Any] | None:
    """Return what one part adds to the totals of the chosen sets, their arcs and their offers.

    The sets' own totals are those of the split that the prices give.
    """
    blocks = sample.blocks
    layout = sample.layout
    pricing = sample.pricing(rule)
    # A part that was made again after the loss of its worker has nothing from the first pass.
    if ticket in sample.handed_on:
        tied = sample.handed_on.pop(ticket)
    else:
        tied = tied_rows(blocks, pricing)
    sets = keys.searchsorted(tied["key"]).clip(max=len(keys) - 1)
    order = np.flatnonzero(keys[sets] == tied["key"])
    if not len(order):
        return None
    order = order[stable_order(sets[order])]
    by_block = blocks.select(tied["row"][order], tied["weight"][order], sets[order])
    block_sets = sets[order][by_block.bounds[:-1]]
    kept = totals_by_owner(by_block, pricing, block_sets)
    pieces = _Pieces.of(layout, by_block, block_sets, len(keys))
    kept.resize((len(keys), layout.size))
    return (
        kept,
        _arc_totals(sample, pieces, arcs),
        _offer_totals(sample, pieces, offer_sets, offer_knots),
    )


def _keep_heaviest(options: Any, masses: Floats, limit: int) -> tuple[Any, Ints]:
    """Drop the lighter off-target arcs, and choose sets.

    The prices still split what is left out.
    """
    order = np.argsort(-masses, kind="stable")
    ranked = options[order].tocoo()
    lists = 2 * ranked.col + (ranked.data == OFF)
    by_list = stable_order(lists)
    is_heavy = np.zeros(len(lists), dtype=bool)
    ranks = np.arange(len(lists)) - offsets(np.bincount(lists))[lists[by_list]]
    is_heavy[by_list] = ranks < limit
    kept = is_heavy | (ranked.data != OFF)
    sets = order[ranked.row]
    heaviest = sp.csr_array((ranked.data[kept], (sets[kept], ranked.col[kept])), options.shape)
    return heaviest, np.unique(sets[is_heavy])


class _Pieces(NamedTuple):
    """A piece is the part of a tie set within the same groups and segments.

    `counts` are by set. `traits` are a piece's means, and `qualities` and `amounts` have its
    weighted sums by contract.
    """

    counts: Ints
    masses: Floats
    traits: Floats
    qualities: Any
    amounts: Any

    @classmethod
    def of(cls, layout: Layout, blocks: Blocks, sets: Ints, count: int) -> _Pieces:
        """Sum the `blocks` into pieces. `sets` has each block's tie set, in rising order."""
        coded = np.unique(layout.lanes["trait"][layout.lanes["stride"] > 0])
        owners = number_tuples(np.column_stack([sets, blocks.traits[:, coded]]))
        rows = len(blocks.weights)
        examples = np.unique(owners, return_index=True)[1]
        block_masses = blocks.masses()
        masses = np.bincount(owners, block_masses).astype(float)
        traits = (
            sp.csr_array((block_masses, (owners, np.arange(len(owners)))))
            @ blocks.traits
            / masses.clip(1e-300)[:, None]
        )
        traits[:, coded] = blocks.traits[examples][:, coded]
        weighing = sp.csr_array((blocks.weights, (owners[blocks.row_blocks()], np.arange(rows))))
        pattern = blocks.entry_contracts(), blocks.starts

        def summed(values: Floats) -> Any:
            return weighing @ sp.csr_array((values, *pattern), (rows, layout.contracts))

        amounts = summed(blocks.amounts) if len(blocks.amounts) else None
        counts = np.bincount(sets[examples], minlength=count)
        return cls(counts, masses, traits, summed(blocks.qualities), amounts)

    def paired(self, sets: Ints) -> tuple[Ints, Ints, Any]:
        """Pair each action, whose set is given, with the set's pieces.

        The matrix sums the pairs by action.
        """
        sizes = self.counts
        pieces = spans(offsets(sizes)[sets], sizes[sets])
        actions = np.repeat(np.arange(len(sets)), sizes[sets])
        columns = np.ones(len(pieces)), np.arange(len(pieces)), offsets(sizes[sets])
        return pieces, actions, sp.csc_array(columns, (len(pieces), len(sets)))


def _arc_totals(sample: Sample, pieces: _Pieces, arcs: Any) -> Any:
    paired, actions, summing = pieces.paired(arcs.row)
    contracts = arcs.col[actions]
    mass = pieces.masses[paired]
    is_off = arcs.data[actions] == OFF
    quality = -sample.penalties[contracts] * mass
    amount = np.zeros(len(mass))
    if (~is_off).any():
        on_target = paired[~is_off], contracts[~is_off]
        quality[~is_off] = pieces.qualities[on_target]
        if pieces.amounts is not None:
            amount[~is_off] = pieces.amounts[on_target]
    sums = mass, quality, mass * is_off, amount
    return delivery_effects(sample.layout, pieces.traits, paired, contracts, *sums) @ summing


def _offer_totals(sample: Sample, pieces: _Pieces, sets: Ints, knots: Ints) -> Any:
    paired, actions, summing = pieces.paired(sets)
    sold, revenue = (
        pieces.masses[paired] * side[knots[actions]]
        for side in (sample.knots.acceptance, sample.knots.revenue)
    )
    return sale_effects(sample.layout, pieces.traits, paired, sold, revenue) @ summing
