"""The paper's supply model: a mixture of user types with log-normal qualities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from cvxyield.arrays import Floats, Ints, frozen, offsets
from cvxyield.compiler import kernel
from cvxyield.errors import InputError
from cvxyield.limits import MAX_SCENARIOS, MAX_TYPES, finite_number, valid_seed, whole_number
from cvxyield.market.alignment import Axis, aligned
from cvxyield.market.labels import Column, Labels, as_column, column_rows
from cvxyield.market.sales.contracts import contract_index
from cvxyield.market.traffic.scenarios import Scenarios

PROBABILITY_ROUNDING = 1e-3
# This part of a stratified sample is spread evenly over the types, so that rare ones are seen.
EVEN_PART = 0.15


@dataclass(frozen=True, eq=False)
class UserType:
    """A kind of impression, whose qualities are jointly log-normal.

    Parameters
    ----------
    name : str
        It is the value of the scenarios' column "type".
    probability : float
        Its share of all impressions.
    contracts : sequence of str
        Those that target it.
    mean, covariance : array
        Of the logarithms of the qualities, in the order of `contracts`. The covariance may be
        singular.
    features : dict, optional
        Numbers or labels, which become columns of the scenarios.

    Raises
    ------
    InputError
        If the shapes do not match the contracts, or the covariance is not one.
    """

    name: str
    probability: float
    contracts: tuple[str, ...]
    mean: Floats
    covariance: Floats
    features: Mapping[str, float | str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        where = f"type {self.name!r}"
        size = len(self.contracts)
        finite_number(f"the probability of {where}", self.probability, 0, 1)
        axis = Axis("contract", tuple(map(str, self.contracts)))
        moments = (
            aligned(self.mean, axis, what=f"the mean of {where}"),
            aligned(self.covariance, axis, axis, what=f"the covariance of {where}"),
        )
        try:
            mean = frozen(moments[0]).reshape(size)
            covariance = frozen(moments[1]).reshape(size, size)
        except ValueError:
            raise InputError(
                f"{where} has {size} contracts, so it needs {size} means and a {size} "
                f"x {size} covariance"
            ) from None
        if len(set(self.contracts)) < size:
            raise InputError(f"{where} lists a contract twice; list each once")
        if not (np.isfinite(mean).all() and np.isfinite(covariance).all()):
            raise InputError(
                f"{where} has NaN or infinity in its mean or covariance; give finite numbers"
            )
        if size:
            _check_moments(where, mean, covariance)
        object.__setattr__(self, "contracts", tuple(map(str, self.contracts)))
        object.__setattr__(self, "mean", mean)
        object.__setattr__(self, "covariance", covariance)

    @cached_property
    def factor(self) -> Floats:
        """Return a square root of the covariance, with the largest direction first.

        Unlike Cholesky's factor, it may be singular.
        """
        values, vectors = np.linalg.eigh(self.covariance)
        return (vectors * np.sqrt(values.clip(0)))[:, ::-1]


def _check_moments(where: str, mean: Floats, covariance: Floats) -> None:
    rounding = 1e-8 * np.abs(covariance).max()
    if np.abs(covariance - covariance.T).max() > rounding:
        raise InputError(f"the covariance of {where} is not symmetric; check its rows")
    lowest = np.linalg.eigvalsh(covariance)[0]
    if lowest < -rounding:
        raise InputError(
            f"the covariance of {where} is not positive semidefinite (eigenvalue {lowest:.3g}); "
            "check its entries"
        )
    if (mean + 8 * np.sqrt(covariance.diagonal().clip(0))).max() > 200:
        raise InputError(
            f"the qualities of {where} overflow; give the mean and covariance of log-quality"
        )


class Supply:
    """User types over the contracts `names`."""

    def __init__(self, names: Sequence[str], types: Sequence[UserType]) -> None:
        whole_number("the number of user types", len(types), 1, MAX_TYPES)
        total = sum(kind.probability for kind in types)
        if abs(total - 1) > PROBABILITY_ROUNDING:
            raise InputError(
                f"the types' probabilities sum to {total:.6g}, not 1; "
                "add a type with no contracts for untargeted impressions"
            )
        if len({kind.name for kind in types}) < len(types):
            raise InputError("two user types have the same name; give each its own")
        self.names = tuple(names)
        self.types = tuple(types)
        self.probabilities = np.array([kind.probability for kind in types]) / total
        self.members = [self._members(kind) for kind in types]
        self._features = self._type_features()

    def _members(self, kind: UserType) -> Ints:
        try:
            return np.array(
                [contract_index(self.names, name) for name in kind.contracts], dtype=np.int32
            )
        except InputError as error:
            raise InputError(f"type {kind.name!r}: {error}") from None

    def _type_features(self) -> dict[str, Column]:
        columns: dict[str, Column] = {
            "type": Labels(
                np.arange(len(self.types), dtype=np.int32), tuple(t.name for t in self.types)
            )
        }
        for name in dict.fromkeys(name for kind in self.types for name in kind.features):
            given = [kind.features.get(name) for kind in self.types]
            absent = "" if any(isinstance(value, str) for value in given) else 0.0
            columns[name] = as_column([absent if value is None else value for value in given])
        return columns

    def sample(self, count: int, seed: int) -> Scenarios:
        """Return scrambled Sobol points within each type, weighted to its exact probability."""
        from scipy.stats import qmc

        count = whole_number("the number of scenarios", count, 1, MAX_SCENARIOS)
        present = self.probabilities > 0
        if count < present.sum():
            return self.draw(count, seed)
        generator = np.random.default_rng(valid_seed(seed))
        portions = (1 - EVEN_PART) * self.probabilities + EVEN_PART * present / present.sum()
        cumulative = np.cumsum(portions)
        spare_ends = np.rint(cumulative / cumulative[-1] * (count - present.sum()))
        counts = present + np.diff(spare_ends, prepend=0)
        counts = counts.astype(np.int64)
        kinds = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        normals = [np.zeros(0)]
        for members, rows in zip(self.members, counts, strict=True):
            if len(members) and rows:
                # Asking for the first point alone spares scipy's warning about sizes that are no
                # power of 2.
                sobol = qmc.Sobol(len(members), rng=generator)
                points = np.r_[sobol.random(1), sobol.random(rows - 1)].ravel()
                # Sobol points lie on a grid that includes 0; half a cell keeps the quantiles
                # finite.
                normals.append(ndtri(points + 2.0**-31))
        weights = np.repeat(self.probabilities / counts.clip(1), counts)
        return self._scenarios(kinds, np.concatenate(normals), weights, stratified=True)

    def draw(self, count: int, seed: int) -> Scenarios:
        """Return independent impressions, equally weighted, in arrival order."""
        count = whole_number("the number of draws", count, 1, MAX_SCENARIOS)
        generator = np.random.default_rng(valid_seed(seed))
        edges = np.cumsum(self.probabilities)[:-1]
        kinds = edges.searchsorted(generator.random(count), "right").astype(np.int32)
        entries = np.bincount(kinds, minlength=len(self.types)) @ np.diff(self._flat[0])
        normals = generator.standard_normal(entries)
        return self._scenarios(kinds, normals, np.full(count, 1 / count), stratified=False)

    def _scenarios(
        self, kinds: Ints, normals: Floats, weights: Floats, *, stratified: bool
    ) -> Scenarios:
        starts = np.zeros(len(kinds) + 1, np.int64)
        targets = np.empty(len(normals), np.int32)
        _correlate(kinds, normals, *self._flat, np.empty(len(self.names)), starts, targets)
        columns = {name: column_rows(column, kinds) for name, column in self._features.items()}
        qualities = np.exp(normals, out=normals)
        return Scenarios(
            self.names, starts, targets, qualities, weights, columns, stratified, generated=True
        )

    @cached_property
    def _flat(self) -> tuple[Ints, Ints, Floats, Ints, Floats]:
        """Return the types laid end to end, each in the order of the contracts.

        The arrays are the types' starts, contracts and means, and then the starts and the entries
        of their factors.
        """
        orders = [
            (kind, members, np.argsort(members))
            for kind, members in zip(self.types, self.members, strict=True)
        ]
        sizes = np.array([len(members) for members in self.members])
        return (
            offsets(sizes),
            np.concatenate([members[order] for _, members, order in orders]),
            np.concatenate([kind.mean[order] for kind, _, order in orders]),
            offsets(sizes**2),
            np.concatenate([kind.factor[order].ravel() for kind, _, order in orders]),
        )


@kernel
def _correlate(
    kinds: Ints,
    normals: Floats,
    firsts: Ints,
    members: Ints,
    means: Floats,
    factor_starts: Ints,
    factors: Floats,
    given: Floats,
    starts: Ints,
    targets: Ints,
) -> None:
    """Turn independent normals into log-qualities in place, and fill in starts and targets."""
    for row in range(len(kinds)):
        kind = kinds[row]
        start = starts[row]
        size = firsts[kind + 1] - firsts[kind]
        for slot in range(size):
            given[slot] = normals[start + slot]
        for slot in range(size):
            value = means[firsts[kind] + slot]
            for other in range(size):
                value += factors[factor_starts[kind] + slot * size + other] * given[other]
            normals[start + slot] = value
            targets[start + slot] = members[firsts[kind] + slot]
        starts[row + 1] = start + size
