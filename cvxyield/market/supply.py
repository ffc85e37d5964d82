"""The paper's supply model: a mixture of user types with log-normal qualities."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from cvxyield.arrays import Floats, Ints, frozen, offsets
from cvxyield.errors import InputError
from cvxyield.limits import MAX_SCENARIOS, MAX_TYPES, finite_number, valid_seed, whole_number
from cvxyield.market.contracts import contract_index
from cvxyield.market.scenarios import Column, Labels, Scenarios, as_column

PROBABILITY_ROUNDING = 1e-3
# This part of a stratified sample is spread evenly over the types, so that rare ones are seen.
EVEN_PART = 0.15


@dataclass(frozen=True, eq=False)
class UserType:
    """Impressions that `contracts` target, with the mean and covariance of their log-quality.

    `features` become scenario columns, beside the column "type" that holds `name`.
    """

    name: str
    probability: float
    contracts: tuple[str, ...]
    mean: Floats
    covariance: Floats
    features: Mapping[str, float | str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        where, size = f"type {self.name!r}", len(self.contracts)
        finite_number(f"the probability of {where}", self.probability, 0, 1)
        try:
            mean = frozen(self.mean).reshape(size)
            covariance = frozen(self.covariance).reshape(size, size)
        except ValueError:
            raise InputError(
                f"{where} has {size} contracts, so it needs {size} means and a {size} x {size} covariance"
            ) from None
        if len(set(self.contracts)) < size:
            raise InputError(f"{where} lists a contract twice; list each once")
        if not (np.isfinite(mean).all() and np.isfinite(covariance).all()):
            raise InputError(f"{where} has NaN or infinity in its mean or covariance; give finite numbers")
        if size:
            _check_moments(where, mean, covariance)
        object.__setattr__(self, "contracts", tuple(map(str, self.contracts)))
        object.__setattr__(self, "mean", mean)
        object.__setattr__(self, "covariance", covariance)

    @cached_property
    def factor(self) -> Floats:
        """A square root of the covariance, largest direction first. Unlike Cholesky's it may be singular."""
        values, vectors = np.linalg.eigh(self.covariance)
        return (vectors * np.sqrt(values.clip(0)))[:, ::-1]


def _check_moments(where: str, mean: Floats, covariance: Floats) -> None:
    rounding = 1e-8 * np.abs(covariance).max()
    if np.abs(covariance - covariance.T).max() > rounding:
        raise InputError(f"the covariance of {where} is not symmetric; check its rows")
    lowest = np.linalg.eigvalsh(covariance)[0]
    if lowest < -rounding:
        raise InputError(
            f"the covariance of {where} is not positive semidefinite (eigenvalue {lowest:.3g}); check its entries"
        )
    if (mean + 8 * np.sqrt(covariance.diagonal().clip(0))).max() > 200:
        raise InputError(f"the qualities of {where} overflow; give the mean and covariance of log-quality")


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
            return np.array([contract_index(self.names, name) for name in kind.contracts], dtype=np.int32)
        except InputError as error:
            raise InputError(f"type {kind.name!r}: {error}") from None

    def _type_features(self) -> dict[str, Column]:
        columns: dict[str, Column] = {
            "type": Labels(np.arange(len(self.types), dtype=np.int32), tuple(t.name for t in self.types))
        }
        for name in dict.fromkeys(name for kind in self.types for name in kind.features):
            given = [kind.features.get(name) for kind in self.types]
            absent = "" if any(isinstance(value, str) for value in given) else 0.0
            columns[name] = as_column([absent if value is None else value for value in given])
        return columns

    def sample(self, count: int, seed: int) -> Scenarios:
        """Scrambled Sobol points within each type, weighted so that every type has its exact probability."""
        from scipy.stats import qmc

        count = whole_number("the number of scenarios", count, 1, MAX_SCENARIOS)
        present = self.probabilities > 0
        if count < present.sum():
            return self.draw(count, seed)
        generator = np.random.default_rng(valid_seed(seed))
        portions = (1 - EVEN_PART) * self.probabilities + EVEN_PART * present / present.sum()
        cumulative = np.cumsum(portions)
        counts = present + np.diff(np.rint(cumulative / cumulative[-1] * (count - present.sum())), prepend=0)
        counts = counts.astype(np.int64)
        scenarios = self._allocate(counts, self.probabilities / counts.clip(1), stratified=True)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            for index, block in self._blocks(scenarios, counts):
                points = qmc.Sobol(block.shape[1], rng=generator).random(len(block))
                # Sobol points lie on a grid that includes 0; half a cell keeps the quantiles finite.
                self._fill(block, index, ndtri(points + 2.0**-31))
        return scenarios

    def draw(self, count: int, seed: int) -> Scenarios:
        """Independent impressions, equally weighted, in arrival order."""
        count = whole_number("the number of draws", count, 1, MAX_SCENARIOS)
        generator = np.random.default_rng(valid_seed(seed))
        counts = generator.multinomial(count, self.probabilities)
        grouped = self._allocate(counts, np.full(len(counts), 1 / count), stratified=False)
        for index, block in self._blocks(grouped, counts):
            self._fill(block, index, generator.standard_normal(block.shape))
        return replace(grouped.take(generator.permutation(count), grouped.weights), generated=True)

    def _allocate(self, counts: Ints, weights: Floats, *, stratified: bool) -> Scenarios:
        starts = offsets(np.repeat([len(members) for members in self.members], counts))
        targets = np.concatenate([np.tile(np.sort(m), n) for m, n in zip(self.members, counts, strict=True)])
        columns = {
            name: Labels(np.repeat(column.codes, counts), column.names)
            if isinstance(column, Labels)
            else np.repeat(column, counts)
            for name, column in self._features.items()
        }
        return Scenarios(
            self.names,
            starts,
            targets,
            np.empty(starts[-1]),
            np.repeat(weights, counts),
            columns,
            stratified,
            generated=True,
        )

    @staticmethod
    def _blocks(scenarios: Scenarios, counts: Ints) -> list[tuple[int, Floats]]:
        bounds = scenarios.starts[offsets(counts)]
        return [
            (index, scenarios.qualities[bounds[index] : bounds[index + 1]].reshape(counts[index], -1))
            for index in range(len(counts))
            if bounds[index + 1] > bounds[index]
        ]

    def _fill(self, block: Floats, index: int, normals: Floats) -> None:
        kind, order = self.types[index], np.argsort(self.members[index])
        np.exp(normals @ kind.factor[order].T + kind.mean[order], out=block)
