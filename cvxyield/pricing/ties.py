"""The tie sets that occur in a sample under a rule, and the totals that a split of them gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxyield.arrays import Bools, Floats, Ints, Keys, offsets, spans, stable_order
from cvxyield.pricing.blocks import Blocks
from cvxyield.pricing.effects import delivery_effects, sale_effects
from cvxyield.pricing.rule import Rule, TieTable
from cvxyield.pricing.sample import Sample
from cvxyield.pricing.sweep import OFF, tied_options, tied_rows, totals_by_owner

_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class TieSets:
    """Sets of impressions with the same tied options and knots.

    An *arc* joins a set to one of its contracts, and an *offer* joins it to one of its knots. Each
    `*_totals` matrix has a column of totals: for a set split by the prices, for an arc that delivers
    the whole set, and for an offer made to the whole set. `untied` covers all other impressions.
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

    def split(self, keep: Floats, offers: Floats, arcs: Floats, contracts: int) -> tuple[TieTable, Floats]:
        """The table for these parts of each set, and the totals that the table really gives.

        A solver's answer may be slightly outside its constraints, so it is first made into probabilities.
        """
        offers, arcs = (np.where(parts > _NEGLIGIBLE, parts, 0.0) for parts in (offers, arcs))
        offered = self.by_set(self.offer_sets, offers)
        keep = np.where(offered > 0, keep.clip(0, 1), 1.0)
        knot_parts = offers / offered.clip(_NEGLIGIBLE)[self.offer_sets]
        unsold = (1 - keep) * self.by_set(self.offer_sets, knot_parts * (1 - self.offer_sales))
        option_parts = arcs / np.maximum(unsold, self.by_set(self.arc_sets, arcs)).clip(_NEGLIGIBLE)[self.arc_sets]
        totals = (
            self.untied
            + self.kept_totals @ keep
            + self.offer_totals @ (knot_parts * (1 - keep)[self.offer_sets])
            + self.arc_totals @ (option_parts * unsold[self.arc_sets])
        )
        listed, every = keep < 1, np.arange(len(keep))
        discards = 1 - self.by_set(self.arc_sets, option_parts)
        options = (np.r_[self.arc_sets, every], np.r_[self.arc_contracts, np.full(len(keep), contracts)])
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


def find_ties(sample: Sample, rule: Rule, totals: Floats, arcs_per_option: int | None = None) -> TieSets:
    """`totals` are the rule's own. With `arcs_per_option`, each option keeps only its heaviest sets."""
    blocks, layout, pricing = sample.blocks, sample.layout, sample.pricing(rule)
    tied = tied_rows(blocks, pricing)
    if not len(tied):
        none, nothing = np.zeros(0, np.int64), sp.csc_array((layout.size, 0))
        return TieSets(tied["key"], none * 1.0, none > 0, none, none, none, none, none * 1.0, totals, *[nothing] * 3)
    keys, examples, sets = np.unique(tied["key"], return_index=True, return_inverse=True)
    masses = np.bincount(sets, tied["weight"])
    options = tied_options(blocks.select(tied["row"][examples], np.ones(len(keys))), pricing)
    chosen = np.arange(len(keys))
    if arcs_per_option is not None:
        options, chosen = _keep_heaviest(options, masses, arcs_per_option)
    renumbered = np.full(len(keys), -1)
    renumbered[chosen] = np.arange(len(chosen))
    keys, masses, options, sets = keys[chosen], masses[chosen], options[chosen], renumbered[sets]
    arcs, (low, high) = options[:, : layout.contracts].tocoo(), (tied[end][examples[chosen]] for end in ("low", "high"))
    offer_sets, offer_knots = np.repeat(np.arange(len(keys)), high - low + 1), spans(low, high - low + 1)

    # A *piece* is the part of a set that lies in one block.
    order = np.flatnonzero(sets >= 0)
    order = order[stable_order(sets[order])]
    pieces = blocks.select(tied["row"][order], tied["weight"][order], sets[order])
    piece_sets = sets[order][pieces.bounds[:-1]]
    kept = totals_by_owner(pieces, pricing, piece_sets)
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
        _arc_totals(sample, pieces, piece_sets, arcs),
        _offer_totals(sample, pieces, piece_sets, offer_sets, offer_knots),
    )


def _keep_heaviest(options: Any, masses: Floats, limit: int) -> tuple[Any, Ints]:
    """Drop the lighter off-target arcs, and choose sets. The prices still split what is left out."""
    order = np.argsort(-masses, kind="stable")
    ranked = options[order].tocoo()
    lists = 2 * ranked.col + (ranked.data == OFF)
    by_list, is_heavy = stable_order(lists), np.zeros(len(lists), dtype=bool)
    is_heavy[by_list] = np.arange(len(lists)) - offsets(np.bincount(lists))[lists[by_list]] < limit
    kept, sets = is_heavy | (ranked.data != OFF), order[ranked.row]
    return sp.csr_array((ranked.data[kept], (sets[kept], ranked.col[kept])), options.shape), np.unique(sets[is_heavy])


def _by_piece(piece_sets: Ints, sets: Ints) -> tuple[Ints, Ints, Any]:
    """Pair each action, whose set is given, with the set's pieces. The matrix sums the pairs by action."""
    sizes = np.bincount(piece_sets)
    pieces, actions = spans(offsets(sizes)[sets], sizes[sets]), np.repeat(np.arange(len(sets)), sizes[sets])
    summing = sp.csc_array(
        (np.ones(len(pieces)), np.arange(len(pieces)), offsets(sizes[sets])), (len(pieces), len(sets))
    )
    return pieces, actions, summing


def _arc_totals(sample: Sample, pieces: Blocks, piece_sets: Ints, arcs: Any) -> Any:
    paired, actions, summing = _by_piece(piece_sets, arcs.row)
    contracts, mass, is_off = arcs.col[actions], pieces.masses()[paired], arcs.data[actions] == OFF
    quality = -sample.penalties[contracts] * mass
    if not is_off.all():
        rows, shape = len(pieces.weights), (len(pieces.weights), sample.layout.contracts)
        weighing = sp.csr_array((pieces.weights, np.arange(rows), pieces.bounds))
        sums = weighing @ sp.csr_array((pieces.qualities, pieces.entry_contracts(), pieces.starts), shape)
        quality[~is_off] = sums[paired[~is_off], contracts[~is_off]]
    return delivery_effects(sample.layout, pieces.traits, paired, contracts, mass, quality, mass * is_off) @ summing


def _offer_totals(sample: Sample, pieces: Blocks, piece_sets: Ints, sets: Ints, knots: Ints) -> Any:
    paired, actions, summing = _by_piece(piece_sets, sets)
    sold, revenue = (
        pieces.masses()[paired] * side[knots[actions]] for side in (sample.knots.acceptance, sample.knots.revenue)
    )
    return sale_effects(sample.layout, pieces.traits, paired, sold, revenue) @ summing
