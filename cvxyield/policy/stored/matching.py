"""Which account of a state belongs to which line of an edited book.

A line is known by its id, where both the account and the line have one. Otherwise it is known by
its name, with or without the id that a list adds while two of its lines have one name. A list
without names calls its lines by their ids. A no-break space makes no other name.
"""

from __future__ import annotations

from collections.abc import Mapping

from cvxyield.market.labels import label
from cvxyield.market.sales.contracts import name_with_id
from cvxyield.market.sales.standing import Standing
from cvxyield.policy.ledger.accounts import Account

Accounts = Mapping[str, Account]
Standings = Mapping[str, Standing]


def new_names(accounts: Accounts, standings: Standings) -> tuple[dict[str, str], list[str]]:
    """Return each account's name from now on, and what had to be guessed."""
    by_id = {standing.id: name for name, standing in standings.items() if standing.id}
    names = {old: by_id[account.id] for old, account in accounts.items() if account.id in by_id}
    taken = set(names.values())
    for spelt in str, label:
        by_name = {spelt(name): name for name in standings}
        for old, account in accounts.items():
            new = by_name.get(spelt(old))
            if new is None or old in names or new in taken:
                continue
            if not (account.id and standings[new].id):
                names[old] = new
                taken.add(new)
    left = {old: account for old, account in accounts.items() if old not in names}
    free = {new: standing for new, standing in standings.items() if new not in taken}
    renamed, guesses = _by_added_id(left, free)
    names |= renamed
    # An account that no line claims keeps its name, unless another line now has it.
    used = {*accounts, *standings}
    for old in left.keys() - renamed.keys():
        names[old] = _name_apart(old, accounts[old], used) if old in standings else old
        used.add(names[old])
    return names, guesses


def _by_added_id(accounts: Accounts, standings: Standings) -> tuple[dict[str, str], list[str]]:
    """Match pairs such as 'cars' and 'cars (101)', of which only one side knows the id."""
    pairs = [
        (old, new)
        for old, account in accounts.items()
        for new, standing in standings.items()
        if _differ_by_id(old, account.id, new, standing.id)
    ]

    def doubt(pair: tuple[str, str]) -> tuple[bool, bool]:
        """A line whose flight ends when the account's did is likeliest, and then a live one."""
        old, new = pair
        return accounts[old].end != standings[new].end, bool(standings[new].idle)

    names: dict[str, str] = {}
    guesses = []
    for old, new in sorted(pairs, key=doubt):
        if old in names or new in names.values():
            continue
        names[old] = new
        if sum(old == other_old or new == other_new for other_old, other_new in pairs) > 1:
            guesses.append(
                f"{new!r} was taken for the state's {old!r} by its dates, since only one of "
                "the list and the state has ids"
            )
    return names, guesses


def _differ_by_id(old: str, old_id: str | None, new: str, new_id: str | None) -> bool:
    line_id = old_id or new_id
    if not line_id or (old_id and new_id):
        return False
    if line_id == (new if old_id else old):
        return True
    return new == name_with_id(old, line_id) or old == name_with_id(new, line_id)


def _name_apart(name: str, account: Account, used: set[str]) -> str:
    """Return an unused name for an account, marked by its id or else as a former line."""
    number = 0
    while True:
        mark = f"former {number + 1}"
        if account.id and number == 0:
            mark = account.id
        other = name_with_id(name, mark)
        if other not in used:
            return other
        number += 1
