"""A formula's parts, each of which is one named term of the process."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_gaussmarkov._formulas.effects import FIXED, fixed_effects, group_effects
from pymc_gaussmarkov._formulas.factors import joined
from pymc_gaussmarkov._formulas.parsing import (
    INTERCEPT,
    Expression,
    Linear,
    Parsed,
    Path,
    with_effect_of,
)
from pymc_gaussmarkov._formulas.paths import PATHS, Setting
from pymc_gaussmarkov._formulas.tables import read_numbers
from pymc_gaussmarkov._inputs.arrays import to_numpy
from pymc_gaussmarkov._inputs.groups import is_categorical
from pymc_gaussmarkov._inputs.vectors import holds_labels
from pymc_gaussmarkov._priors.coefficients import at_level, spans_a_level, wide_prior
from pymc_gaussmarkov._priors.hyperpriors import storable, unused
from pymc_gaussmarkov._priors.parameters import Chooser
from pymc_gaussmarkov._priors.scales import column_spreads
from pymc_gaussmarkov._processes.base import Process
from pymc_gaussmarkov._processes.constant import Constant
from pymc_gaussmarkov._terms.values import Level


@dataclass(frozen=True, eq=False)
class Part:
    name: str
    factors: tuple[Expression, ...]  # whose labels each have one of their own

    is_intercept = is_demeaned = False

    @property
    def level(self) -> Level | None:
        """Return how it holds the level of all the rows, if it does."""
        return None

    @property
    def level_names(self) -> list[str]:
        """Return the names in ``priors`` of its coefficients that make up that level."""
        return []

    @property
    def factor(self) -> str | None:
        return _text(self.factors) or None

    def loading(self, columns: pd.DataFrame) -> Any:
        raise NotImplementedError

    def process(self, chooser: Chooser) -> Process:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Effects(Part):
    """Coefficients, which are fixed effects if there are no factors."""

    linear: Linear
    centres: pd.Series  # of the columns that are kept, by their labels
    fitted: pd.DataFrame  # those columns at the rows that have a response
    stem: str  # of the hyperpriors' names

    @property
    def is_intercept(self) -> bool:  # type: ignore[override]
        return list(self.centres.index) == [INTERCEPT]

    @property
    def level(self) -> Level | None:
        if self.factors or not spans_a_level(columns := self.fitted.to_numpy()):
            return None
        return Level(self.name, at_level(1.0, columns))

    @property
    def level_names(self) -> list[str]:
        labels = self.centres.index[level.weights != 0] if (level := self.level) else []
        terms = (term for term, made in self.linear.labels_by_term.items() if {*made} & {*labels})
        return [*labels, *terms]

    def loading(self, columns: pd.DataFrame) -> Any:
        if self.factors and self.is_intercept:
            return None
        table = self.linear.of(columns)[self.centres.index] - self.centres
        return table.iloc[:, 0] if self.factors and table.shape[1] == 1 else table

    def process(self, chooser: Chooser) -> Process:
        if self.factors:
            return group_effects(self.fitted, self.name, self.stem, chooser)
        return fixed_effects(self.fitted, self.linear.labels_by_term, chooser)


@dataclass(frozen=True, eq=False)
class Moving(Part):
    """A path. One that is a changing coefficient multiplies its covariate less the fit's mean."""

    path: Path
    is_pooled: bool
    covariate: tuple[float, float] | None  # its mean and its spread
    has_level: bool  # of its own, since no fixed effect has that

    @property
    def level(self) -> Level | None:
        return Level(self.name) if self.has_level and self.covariate is None else None

    @property
    def follows_y(self) -> bool:
        """Return whether it can take up any slow change in y."""
        return self.path.function != "season" and self.covariate is None

    @property
    def has_innovations(self) -> bool:
        return self.path.function == "arima" and self.covariate is None

    @property
    def has_start(self) -> bool:
        return self.path.function not in ("ar", "arima") or _is_differenced(self.path)

    @property
    def is_demeaned(self) -> bool:  # type: ignore[override]
        """Return whether it is a smooth that all rows share, beside a term with the level."""
        return self.path.function == "s" and not (self.factors or self.covariate or self.has_level)

    def loading(self, columns: pd.DataFrame) -> Any:
        if self.covariate is None or (by := self.path.by) is None:
            return None
        return read_numbers(by.of(columns), len(columns), by.text) - self.covariate[0]

    def process(self, chooser: Chooser) -> Process:
        level = chooser.scales.level if self.level else 0.0
        chooser = chooser.but(per=self.covariate[1] if self.covariate else 1.0, level=level)
        process = PATHS[self.path.function](
            Setting(self.name, chooser, self.is_pooled, self.is_demeaned), **self.path.options
        )
        if not self.has_level or _is_differenced(self.path):
            return process
        width = chooser.scales.wide_coefficient / chooser.per
        return process + Constant(sigma=width, mu=level, name=self.name)


def _text(factors: Sequence[Expression]) -> str:
    return ":".join(factor.text for factor in factors)


def _is_differenced(path: Path) -> bool:
    return bool(path.options.get("d") or path.options.get("D"))


def _is_by_label(path: Path, columns: pd.DataFrame) -> bool:
    if path.by is None:
        return False
    values = path.by.of(columns)
    is_stated = is_categorical(values) or path.by.text.startswith("C(")
    return is_stated or to_numpy(values, path.by.text).dtype == bool or holds_labels(values)


def factor_columns(parts: Sequence[Part], columns: pd.DataFrame) -> dict[str, Any]:
    """Return each row's label, for each factor."""
    distinct = {part.factor: part.factors for part in parts if part.factor}
    return {
        name: joined([factor.of(columns) for factor in each]) for name, each in distinct.items()
    }


def plan(
    parsed: Parsed, columns: pd.DataFrame, is_seen: np.ndarray, taken: Collection[str]
) -> list[Part]:
    """Return the parts. A level belongs to a differenced ARIMA, or else to the fixed effects, or
    else to the first path that can hold it.
    """
    parts: list[Part] = []
    paths = [(path, block) for block in parsed.blocks for path in block.paths]
    differenced = [
        block
        for path, block in paths
        if _is_differenced(path) and (path.by is None or _is_by_label(path, columns))
    ]
    names = {*taken, FIXED, *(path.name for path, _ in paths)}
    for block in parsed.blocks:
        terms = block.terms
        for path in block.paths:
            if (
                path.by
                and not (block.factors or _is_differenced(path))
                and _is_by_label(path, columns)
            ):
                terms = with_effect_of(terms, path.by)
        table = (linear := Linear(terms, columns)).of(columns)[is_seen]
        centres = pd.Series(0.0, table.columns)
        if INTERCEPT in table and any(other is block or not block.factors for other in differenced):
            centres = table.drop(columns=INTERCEPT).mean()
        if len(centres):
            stem = storable(_text(block.factors))
            if any(part.factors and part.factor == _text(block.factors) for part in parts):
                stem += f"_{storable(centres.index[0])}"
            name = unused(f"{stem}_effect", names) if block.factors else FIXED
            names.add(name)
            parts.append(
                Effects(name, block.factors, linear, centres, table[centres.index] - centres, stem)
            )

    fixed = next(
        (p.fitted.to_numpy() for p in parts if isinstance(p, Effects) and not p.factors),
        np.empty((is_seen.sum(), 0)),
    )
    held = [fixed, *[np.ones(len(fixed))] * bool(differenced)]  # the columns that have a level
    stated: set[str] = set()
    for path, block in paths:
        factors, covariate, column = block.factors, None, np.ones(len(fixed))
        if path.by and _is_by_label(path, columns):
            factors = (*factors, path.by)
        elif path.by:
            column = read_numbers(path.by.of(columns), len(columns), path.by.text)[is_seen]
            covariate = column.mean(), column_spreads(column[:, None])[0]
            column = column - covariate[0]
        can_hold = not factors and path.function != "season"
        has_level = can_hold and not wide_prior(np.column_stack([*held, column])).redundant[-1]
        held += [column] * has_level
        if path.name in {*taken, FIXED, *stated}:
            raise ValueError(f"formula has name={path.name!r}, which is taken; choose another")
        columns_along = {other.axis.text for other, _ in paths if other.function == path.function}
        along = f"_{storable(path.axis.text)}" if len(columns_along) > 1 else ""
        name = path.name or path.function + along
        if not path.name and name in names:
            name = unused(
                storable(
                    "_".join(filter(None, [name, _text(factors) or (path.by and path.by.text)]))
                ),
                names,
            )
        names.add(name)
        stated.add(name)
        has_level |= _is_differenced(path) and covariate is None
        parts.append(Moving(name, factors, path, bool(block.factors), covariate, has_level))
    if not parts:
        raise ValueError("formula has no terms; write it as in 'y ~ 1' or 'y ~ trend(t)'")
    return sorted(parts, key=lambda part: part.factor is not None)
