"""A model for other tools: its primal as MPS, or its scenarios as Parquet."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as parquet

from cvxyield.errors import InputError
from cvxyield.files import PathLike, check_writable, replacing
from cvxyield.io.log_columns import WEIGHT
from cvxyield.io.tabular.headers import header_key, role_key
from cvxyield.io.tabular.roles import names_of
from cvxyield.market.labels import Labels, folded
from cvxyield.market.traffic.flat import flattened
from cvxyield.market.traffic.scenarios import Scenarios
from cvxyield.model.model import Model
from cvxyield.solve.direct.linear import linear_primal

SUFFIXES = (".mps", ".parquet")
_CELLS_AT_ONCE = 2**24
# CBC crashes on a name of 160 characters, and a name that is taken still gets a number.
_LONGEST_NAME = 150
# Readers take these for a number, a section, or the name of the objective or of a set of values.
_RESERVED = re.compile(
    r"[-.=]*|[-.\d][-.\de]*|(rhs|range|bound)s?(_v)?|name|rows|columns|endata|marker|obj(sense)?",
    re.IGNORECASE,
)


def export(model: Model, path: PathLike, *, minimize: bool = False) -> None:
    """Write a model for other tools.

    Parameters
    ----------
    model : Model
        For MPS it must be linear.
    path : path
        A .mps file gets the primal, whose optimal value is the yield per impression. A .parquet
        file gets the scenarios.
    minimize : bool
        If true, the MPS file minimises minus the yield and states no sense, as CBC and GLPK need.

    Raises
    ------
    InputError
        If the suffix is not known, or the format cannot hold the model.
    """
    check_writable(path)
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{path}: the name must end in one of {', '.join(SUFFIXES)}")
    if suffix == ".mps":
        _write_mps(model, path, minimize)
    else:
        rows = flattened(model.scenarios, model.publisher.book, model.read_columns)
        write_scenarios(rows, path)


def _write_mps(model: Model, path: PathLike, minimize: bool) -> None:
    import highspy

    linear = linear_primal(model.program())
    problem = highspy.HighsLp()
    highs = highspy.Highs()
    # Readers disagree on the sign of a constant in the objective, so it is the cost of a column
    # fixed at 1.
    (one,) = linear.add_columns(["one"], 1.0)
    matrix = linear.matrix()
    costs = np.zeros(len(linear.columns))
    costs[[*linear.costs, one]] = [*linear.costs.values(), linear.constant]
    problem.model_name_ = _names([model.publisher.name])[0]
    problem.sense_ = highspy.ObjSense.kMinimize if minimize else highspy.ObjSense.kMaximize
    problem.num_row_, problem.num_col_ = matrix.shape
    problem.col_cost_ = -costs if minimize else costs
    problem.col_lower_ = linear.floors
    problem.col_upper_ = np.r_[np.full(one, np.inf), 1.0]
    problem.row_lower_ = linear.lower
    problem.row_upper_ = linear.upper
    problem.col_names_ = _names(linear.columns)
    problem.row_names_ = _names(linear.rows)
    entries = problem.a_matrix_
    entries.start_ = matrix.indptr
    entries.index_ = matrix.indices
    entries.value_ = matrix.data
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    with replacing(path, ".mps") as scratch:
        if highspy.HighsStatus.kError in (highs.passModel(problem), highs.writeModel(str(scratch))):
            raise InputError(
                f"{path}: HiGHS could not write the model; "
                "check the folder, and any huge numbers in it"
            )


def _names(texts: Iterable[str]) -> list[str]:
    """Return names that every MPS reader accepts. A name that is taken gets a number."""
    uses = Counter[str]()
    names = []
    unsafe = re.compile(r"[^A-Za-z0-9_.=-]")
    for text in texts:
        name = unsafe.sub("_", text)[:_LONGEST_NAME]
        if _RESERVED.fullmatch(name):
            name = f"_{name}"
        uses[name] += 1
        names.append(name if uses[name] == 1 else f"{name}~{uses[name]}")
    return names


def write_scenarios(scenarios: Scenarios, path: PathLike) -> None:
    """Write a wide log, which `read_scenarios` reads back. An empty cell is off target."""
    own = ["weight"] if scenarios.times is None else ["weight", "time"]
    features = [name for name in scenarios.columns if folded(name) != "time" or "time" not in own]
    # A log's own count is that of its row, and not of the forecast's copies. The weight has it.
    counts = set(map(header_key, names_of([WEIGHT]))) - {"weight"}
    features = [name for name in features if not scenarios.volume or role_key(name) not in counts]
    uses = Counter([*scenarios.names, *features, *own])
    if twice := [name for name, count in uses.items() if count > 1]:
        raise InputError(
            f"{path}: two columns would be named {twice[0]!r}; rename the contract or the feature"
        )
    step = _CELLS_AT_ONCE // (len(scenarios.names) + 4)
    weights = scenarios.weights * scenarios.impressions

    def table(first: int) -> Any:
        rows = scenarios.take(
            np.arange(first, min(first + step, len(scenarios))), weights[first : first + step]
        )
        columns = {
            name: pa.array(cells, from_pandas=True)
            for name, cells in zip(rows.names, rows.to_array().T, strict=True)
        }
        for name in features:
            column = rows.columns[name]
            if isinstance(column, Labels):
                columns[name] = pa.array(column.names).take(column.codes)
            else:
                columns[name] = pa.array(column)
        if rows.times is not None:
            columns["time"] = pa.array(np.floor(rows.times * 1e6).astype("datetime64[us]"))
        return pa.table(columns | {"weight": rows.weights})

    with replacing(path) as scratch:
        first = table(0)
        with parquet.ParquetWriter(scratch, first.schema) as writer:
            writer.write_table(first)
            for start in range(step, len(scenarios), step):
                writer.write_table(table(start))
