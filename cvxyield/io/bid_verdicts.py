"""Which rows of a file of bids are the exchange's demand.

A bid that lost to a floor or to another bid is demand, since it could win under other floors. One
that was blocked, came late, belongs to a guaranteed deal or repeats another row is not.
"""

from __future__ import annotations

import re
from enum import Enum, auto

import numpy as np

from cvxyield.arrays import Bools, Floats, Ints, numbered_together
from cvxyield.io.tabular.numbers import dense
from cvxyield.io.tabular.options import mapping
from cvxyield.io.tabular.roles import Role, candidates, take
from cvxyield.io.tabular.table import Table

_REASON = Role("reason", ("bid rejection reason, rejection reason, loss reason",))
_STATUS = Role("status", ("bid status, outcome, result",))
_TIMED_OUT = Role(
    "timed_out", ("is timeout, is timed out, late, is late, timeout, bidder timeout, timeout ms",)
)
_LATENCY = Role("latency", ("time to respond, response time, latency ms, response time ms",))
_DEAL_TYPE = Role("deal_type", ("bid deal type, transaction type, programmatic channel",))
_BID_ID = Role("bid_id", ("ad id, bid uuid, bid response id",))
_BIDDER = Role("bidder", ("bidder code, bidder name, seat, seat id",))
ROLES = (_REASON, _STATUS, _TIMED_OUT, _LATENCY, _DEAL_TYPE, _BID_ID, _BIDDER)


class BidVerdict(Enum):
    LOST_ON_PRICE = auto()
    TOOK_PART = auto()
    # Such a status leaves it to the reason to say why.
    REJECTED = auto()
    KEPT_OUT = auto()
    UNKNOWN = auto()


# The first that matches a whole cell holds. OpenRTB's loss reasons 100 and 101 are floors, and 102
# and 103 other bids. Its seat non-bid codes 301 and 304 are floors.
_SPELLINGS = {
    BidVerdict.LOST_ON_PRICE: (
        r"10[0-3]|30[14]|.*(floor|reserve|min(imum)? ?(cpm|price|bid)|optimi[sz]ed ?pric"
        r"|out ?bid|under ?bid|higher|too ?low|low(er)? ?(bid|price|cpm)"
        r"|(lost|loss).*(bid\b|deal|auction|price|line ?item|competit)).*"
    ),
    BidVerdict.TOOK_PART: (
        r"|0|none|null|winn(er|ing)|won|win|lost|lose|loser|loss|ok|valid|bid|good|success"
        r"|accepted|available|received|responded|rendered|served|eligible|targeting ?set"
        r"|bid ?(won|lost|response|available|received)|(in|on) ?time"
    ),
    BidVerdict.KEPT_OUT: r".*(time ?out|timed|late|no ?bid|error|invalid|expired|consent).*",
    BidVerdict.REJECTED: r".*(reject|block|filter).*",
}
_GUARANTEED = re.compile(r"pg|(?!.*(non|not|un) ?guarantee).*guarantee.*")
# Where nothing names the bids, equal ones are one bid if nearly all of enough auctions have them.
_NEARLY_ALL = 0.9
_ENOUGH_AUCTIONS = 10
# A column of free text would give a warning for each row.
_MOST_WARNINGS = 10


def no_demand(table: Table, bids: Floats, auctions: Ints) -> Bools:
    """Return the rows to leave out. Their auctions still count, as requests."""
    is_out = _counted(table, _of_guaranteed_deals(table), "of guaranteed deals")
    is_out |= _refused(table, is_out)
    is_out |= _counted(table, _too_late(table) & ~is_out, "timed out")
    is_repeat = _repeats(table, np.where(is_out, np.nan, bids), auctions)
    return is_out | _counted(table, is_repeat, "repeated")


def verdict_on(text: str) -> BidVerdict:
    words = _plain(text)
    matching = (verdict for verdict, spelt in _SPELLINGS.items() if re.fullmatch(spelt, words))
    return next(matching, BidVerdict.UNKNOWN)


def _plain(text: str) -> str:
    """Return the text in lower case without punctuation. A code saved as 100.0 becomes 100."""
    whole = re.sub(r"^(\d+)[.,]0+$", r"\1", text.strip())
    return " ".join(re.split(r"[\W_]+", whole.lower())).strip()


def _refused(table: Table, is_out: Bools) -> Bools:
    """Return the rows whose reason or status says that the bid could not win.

    An unknown reason refuses a bid, and an unknown status does not.
    """
    is_refused = table.marked([])
    lost_on_price = table.marked([])
    for role in _REASON, _STATUS:
        if (column := take(table, role)) is None:
            continue
        codes, names = table.labels(column)
        for code, name in enumerate(names):
            verdict = verdict_on(name)
            rows = (codes == code) & ~is_out & ~is_refused
            if verdict is BidVerdict.LOST_ON_PRICE:
                lost_on_price |= rows
            elif verdict is BidVerdict.UNKNOWN and role is _STATUS:
                if code < _MOST_WARNINGS:
                    table.warn(
                        f"bids with {name!r} in {table.title(column)} were kept; "
                        "remove any that could not win"
                    )
            elif verdict is not BidVerdict.TOOK_PART:
                if verdict is BidVerdict.REJECTED:
                    rows &= ~lost_on_price
                is_refused |= _counted(table, rows, f"marked {name!r}")
    return is_refused


def _of_guaranteed_deals(table: Table) -> Bools:
    """Return the rows of guaranteed deals, which are booked lines at a fixed price."""
    if (column := take(table, _DEAL_TYPE)) is None:
        return table.marked([])
    codes, names = table.labels(column)
    return np.array([bool(_GUARANTEED.fullmatch(_plain(name))) for name in names])[codes]


def _repeats(table: Table, bids: Floats, auctions: Ints) -> Bools:
    """Return all but one of the rows with the same auction, price and bidder, or else bid's id."""
    rows = np.flatnonzero(bids > 0)
    is_repeat = table.marked(rows)
    if not len(rows):
        return is_repeat
    # A bidder's own bid is never its second price, whatever the ids.
    ranks = candidates(table, _BIDDER) or candidates(table, _BID_ID)
    naming = [column for rank in ranks for column in rank]
    parts = [auctions[rows], np.unique(bids[rows], return_inverse=True)[1]]
    if naming:
        is_named = np.any([table.filled(column)[rows] for column in naming], axis=0)
        # A row whose name is empty repeats no other.
        parts.append(np.where(is_named, table.groups([], naming)[0][rows], -1 - rows))
    same = numbered_together(*parts)
    is_repeat[rows[np.unique(same, return_index=True)[1]]] = False
    if naming:
        return is_repeat
    answered = len(np.unique(auctions[rows]))
    with_repeats = len(np.unique(auctions[is_repeat]))
    return is_repeat & (answered >= _ENOUGH_AUCTIONS and with_repeats >= _NEARLY_ALL * answered)


def _too_late(table: Table) -> Bools:
    """Return the bids that timed out. A timeout column is a flag, or else the time allowed."""
    if (column := take(table, _TIMED_OUT)) is None:
        return table.marked([])
    codes, names = table.labels(column)
    words = [name.lower() for name in names]
    if set(words) <= {"", "0", "1", "true", "false", "yes", "no", "y", "n", "t", "f"}:
        return np.isin(words, ["1", "true", "yes", "y", "t"])[codes]
    if (latency := take(table, _LATENCY)) is None:
        table.warn(
            f"{table.title(column)} is not used, since no column has each bid's time; "
            f"{mapping('latency')}"
        )
        return table.marked([])
    took, allowed = dense(table, [latency, column])
    return took > allowed


def _counted(table: Table, rows: Bools, reason: str) -> Bools:
    if rows.any():
        table.reading.dropped[reason] += int(rows.sum())
    return rows
