"""The keys of a model file.

A key that is not listed here is an error that suggests the right one.
"""

from __future__ import annotations

import typing
from datetime import date, datetime
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from cvxyield.errors import InputError, unknown

MODEL_VERSION = 6
# A model that states a version up to this one was saved when every forecast was the average.
LAST_AVERAGING_VERSION = 4
Name = str | int
Time = datetime | date | str | int | float


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class TableSection(Section):
    file: str | None = None
    columns: dict[str, str] = {}
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    empty_rows: str | None = None
    total_rows: str | None = None
    missing: list[str] | str = []
    zeros: str | None = None
    dates: str | None = None
    gaps: str | None = None
    period: str | None = None
    requests: int | float | None = None
    currency_rates: dict[str, float] = {}

    def path(self, model: Path, key: str) -> Path:
        if not self.file:
            raise InputError(f"{model}: {key} needs the key 'file'")
        return model.parent / self.file

    def options(self) -> dict[str, Any]:
        return self.model_dump(
            include=set(TableSection.model_fields) - {"file"}, exclude_defaults=True
        )


class ContractSection(Section):
    name: Name
    share: float | None = None
    count: float | None = None
    penalty: float | None = None
    gamma: float | None = None
    min_quality: float | None = None
    start: Time | None = None
    end: Time | None = None
    targeting: str | None = None
    shortfall: float | Literal["rate"] | None = None
    rate: float | None = None
    delivered: float | None = None
    type: str | None = None
    status: str | None = None
    unit: str | None = None
    frequency_cap: str | None = None
    id: Name | None = None
    daily_cap: int | float | None = None
    exclusion: str | list[str] | None = None
    consumes: str | None = None
    budget: float | None = None
    served: float | None = None
    day_rate: float | None = None
    on_target_only: bool | None = None


class CapSection(Section):
    contracts: list[Name] | Name
    at_most: int | float
    per: str | None = None
    period: str | None = None


class ForecastSection(Section):
    method: str | None = None
    holidays: str | None = None


class EventSection(Section):
    start: Time
    end: Time
    factor: float
    targeting: str | None = None


class TypeSection(Section):
    name: Name | None = None
    probability: float
    contracts: list[Name] = []
    mean: list[float] = []
    covariance: list[list[float]] = []
    features: dict[str, float | str | bool] = {}


class CurveSection(TableSection):
    acceptance: list[float] | None = None
    reserve: list[float] | None = None
    revenue: list[float] | None = None


class DemandSection(Section):
    curve: CurveSection | None = None
    bids: TableSection | None = None
    outcomes: TableSection | None = None
    valuation: dict[str, float | int | str] | None = None
    bidders: int = 1


class SegmentSection(DemandSection):
    where: dict[str, str | int | float | bool] = {}


class ExchangeSection(DemandSection):
    rule: str | None = None
    revenue_share: float = 0.0
    reserve: float | None = None
    grid: int = 100
    price_unit: str = "impression"
    shading: float | None = None
    by: str | list[str] | None = None
    curves: list[SegmentSection] = []
    segments: dict[str, DemandSection] = {}
    edges: list[float] = []
    bands: list[DemandSection] = []
    band_count: int | None = None


class ModelSection(Section):
    version: int = MODEL_VERSION
    name: str | None = None
    gamma: float = 1.0
    penalty: float = 0.0
    shortfall: float | str | None = None
    impressions: int | float | None = None
    start: Time | None = None
    end: Time | None = None
    timezone: str | None = None
    currency: str | None = None
    first: str = "delivery"
    contracts: list[ContractSection] = []
    contract_list: TableSection | None = None
    caps: list[CapSection] = []
    types: list[TypeSection] = []
    log: TableSection | None = None
    forecast: ForecastSection = ForecastSection()
    events: list[EventSection] = []
    exchange: ExchangeSection | None = None
    constraints: list[dict[str, Any]] = []

    @property
    def forecast_method(self) -> str | None:
        is_averaging = self.version <= LAST_AVERAGING_VERSION and self.start is not None
        return self.forecast.method or ("average" if is_averaging else None)


def validated(document: dict[str, Any]) -> ModelSection:
    if document.get("version", MODEL_VERSION) not in range(1, MODEL_VERSION + 1):
        raise InputError(
            f"model version {document['version']!r} is not known to this release; upgrade cvxyield"
        )
    try:
        return ModelSection.model_validate(document)
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the more useful to report.
        first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError(_describe(first)) from None


def _describe(problem: Any) -> str:
    section: Any = ModelSection
    path = list(problem["loc"])
    place = ""
    if problem["type"] in ("extra_forbidden", "missing"):
        key = path.pop()
    for step in path:
        if step not in ("str", "int", "float", "bool", "datetime", "date") and "[" not in str(step):
            if isinstance(step, int):
                place += f" {step + 1}"
            elif place:
                place += f".{step}"
            else:
                place = step
        if step in section.model_fields:
            section = _section_in(section.model_fields[step].annotation) or section
    prefix = f"{place}: " if place else ""
    if problem["type"] == "extra_forbidden":
        return prefix + unknown("key", key, section.model_fields)
    if problem["type"] == "missing":
        return f"{prefix}the key {key!r} is missing; add it"
    if problem["type"] == "model_type":
        wanted = "should be a table"
    else:
        wanted = problem["msg"].removeprefix("Input ")
    return f"{prefix}{wanted}, not {str(problem['input'])[:60]!r}"


def _section_in(annotation: Any) -> Any:
    if not typing.get_args(annotation):
        if isinstance(annotation, type) and issubclass(annotation, Section):
            return annotation
        return None
    return next(filter(None, map(_section_in, typing.get_args(annotation))), None)
