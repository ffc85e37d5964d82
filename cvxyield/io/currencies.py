"""Money in a table, brought to the model's currency."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from cvxyield.arrays import Floats
from cvxyield.io.tabular.headers import CURRENCY_CODES, CURRENCY_SIGNS
from cvxyield.io.tabular.numbers import NumberText, dense
from cvxyield.io.tabular.roles import Role, candidates
from cvxyield.io.tabular.table import Table
from cvxyield.market.labels import Labels

CURRENCY = Role("currency", ("currency code, line item currency code, bid currency, cur",))
# The currencies that a sign may stand for.
_SIGNS = {
    "$": "USD CAD AUD NZD SGD HKD TWD MXN ARS CLP COP BRL",
    "US$": "USD",
    "C$": "CAD",
    "CA$": "CAD",
    "A$": "AUD",
    "AU$": "AUD",
    "NZ$": "NZD",
    "R$": "BRL",
    "MX$": "MXN",
    "€": "EUR",
    "£": "GBP",
    "¥": "JPY CNY",
    "₹": "INR",
}
_IN_HEADER = re.compile(rf"(?<![A-Za-z])(?:{CURRENCY_CODES})(?![A-Za-z])", re.IGNORECASE)
# A column's cells share one sign, so the first few show it.
_CELLS_SEEN = 200


def money(table: Table, columns: Sequence[int], *, required: bool = False) -> list[Floats]:
    """Read columns of money in the table option `currency`, or else in the one that they share."""
    amounts = dense(table, columns, required=required)
    return [
        converted(table, column, values) for column, values in zip(columns, amounts, strict=True)
    ]


def converted(table: Table, column: int, amounts: Floats) -> Floats:
    """Convert the amounts that were read from a column to the target currency.

    A currency without a rate must be the target.
    """
    codes, names = _currencies(table, column)
    factors = np.ones(len(names))
    for code in np.unique(codes[amounts > 0]):
        name = names[code]
        rates = [rate for key, rate in table.format.currency_rates.items() if _agree(key, name)]
        target = table.format.currency or table.reading.currency
        if not _codes(name) or (target and _agree(name, target) and table.format.currency):
            continue
        if rates:
            factors[code] = rates[0]
            remark = f"{name} at a rate of {rates[0]:g}"
            if remark not in table.reading.remarks:
                table.reading.remarks.append(remark)
        elif target and not _agree(name, target):
            row = int(np.argmax((codes == code) & (amounts > 0)))
            raise table.error(row, column, _clash(table, name, target))
        else:
            table.reading.currency = target or name
    return amounts * factors[codes]


def _clash(table: Table, name: str, target: str) -> str:
    others = "the model's money is" if table.format.currency else "other prices are"
    code = _codes(name)[0]
    return (
        f"is in {name}, but {others} in {target}; convert all prices to one currency, or state "
        f"what one {name} is worth in {target}: currency_rates = {{ {code} = RATE }} for this "
        f"table (--table-option currency_rates={code}:RATE)"
    )


def _currencies(table: Table, column: int) -> Labels:
    """Return each row's currency.

    A code in the header goes before a column of currencies, and that column before a sign.
    """
    title = table.title(column)
    in_header = _IN_HEADER.search(title)
    stated = [at for rank in candidates(table, CURRENCY) for at in rank if len(table.cells[at])]
    table.reading.mentioned |= set(stated)
    if stated and not in_header:
        return table.labels(stated[0])
    signs = re.findall(f"[{CURRENCY_SIGNS}]", title)
    if table.cells[column].is_text:
        signs = [*NumberText(table.cells[column].values[:_CELLS_SEEN]).currencies(), *signs]
    name = in_header[0].upper() if in_header else next(iter(signs), "")
    return Labels(np.zeros(len(table), np.int32), (name,))


def _codes(name: str) -> list[str]:
    """Return the codes that a name may stand for. A name such as "points" stands for none."""
    name = name.strip().upper()
    if re.fullmatch("[A-Z]{3}", name):
        return [name]
    return _SIGNS.get(name, "").split()


def _agree(one: str, other: str) -> bool:
    """Say whether the two names may be the same currency."""
    ours = _codes(one)
    theirs = _codes(other)
    return bool(set(ours) & set(theirs)) or not (ours and theirs)
