"""The columns that a formula's paths lie along. One is the variable's x, and the rest are axes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_gaussmarkov._formulas.parsing import Block, Expression
from pymc_gaussmarkov._formulas.parts import Moving
from pymc_gaussmarkov._inputs.axis import Axis
from pymc_gaussmarkov._inputs.grid import unit_by_spacing
from pymc_gaussmarkov._inputs.points import NUMBERS, Points, read_points

# A smooth's own axis is rounded if it has more than so many values, and to so many. Each is an
# unknown, and the time goes as their cube.
_MOST_VALUES, _ROUNDED_VALUES = 200, 100


class Column:
    """A column, or an expression in some, that paths lie along. Without one, all rows are at 0.

    If it ``may_round``, a value within the fitted range moves to the nearest of some that were
    seen.
    """

    def __init__(
        self, along: Expression | None, table: pd.DataFrame, *, in_steps: bool, may_round: bool
    ) -> None:
        self.along, self.text, self.kept = along, along.text if along else "x", None
        points = self._read(table)
        self.time_unit = unit_by_spacing(points, in_steps=in_steps)
        self.axis = Axis.fit(points, self.time_unit or "D")
        x = self.axis.to_numbers(points, self.text)
        if may_round and len(np.unique(x)) > _MOST_VALUES:
            # Half are even, for the tails, and half follow the rows, for a skewed column.
            shares = np.linspace(0, 1, _ROUNDED_VALUES // 2)
            quantiles = np.quantile(x, (shares[1:] + shares[:-1]) / 2)
            distinct = np.unique(x)
            self.kept = np.unique(
                _nearest(distinct, np.r_[x.min() + np.ptp(x) * shares, quantiles])
            )

    def _read(self, table: pd.DataFrame) -> Points:
        if self.along is None:
            return Points(np.zeros(len(table)))
        return read_points(self.along.of(table), self.text)

    def read(self, table: pd.DataFrame) -> tuple[Points, np.ndarray]:
        """Return a table's points, and their numbers."""
        points = self.axis.own_dates(self._read(table))
        x = self.axis.to_numbers(points, self.text)
        if self.kept is None:
            return points, x
        x = np.where((x < self.kept[0]) | (x > self.kept[-1]), x, _nearest(self.kept, x))
        return self.axis.to_points(x), x

    def series(self, table: pd.DataFrame) -> pd.Series:
        """Return the fitted rows as the variable takes them."""
        values = pd.Series(self.along.of(table) if self.along else np.zeros(len(table)))
        if self.kept is not None:
            x, rounded = self.axis.to_numbers(self._read(table), self.text), self.read(table)[1]
            order = np.argsort(x)
            values = values.iloc[order[np.searchsorted(x[order], rounded)]].reset_index(drop=True)
        return values.rename(self.along and self.text)


def _nearest(sorted_values: np.ndarray, x: np.ndarray) -> np.ndarray:
    return sorted_values[np.searchsorted((sorted_values[1:] + sorted_values[:-1]) / 2, x)]


def _first_covariate(blocks: Sequence[Block], table: pd.DataFrame) -> Expression | None:
    """Return the first column of numbers with a slope for each group, or else with a fixed one."""
    fixed, *brackets = blocks
    effects = (effect for block in (*brackets, fixed) for effect in block.plain_effects)
    return next((effect for effect in effects if effect.of(table).dtype.kind in "iuf"), None)


def choose_columns(
    paths: Sequence[Moving], blocks: Sequence[Block], table: pd.DataFrame
) -> dict[str | None, Column]:
    """Return the column of x under None, and that of each path on another under the path's name.

    x is the one that most needs a filter: an ARIMA's, then that of paths for groups, then of paths
    in time, and then the one with the most values. Without paths it is the first covariate.
    """

    def need(part: Moving) -> tuple[bool, bool, bool, bool, int]:
        function, along = part.path.function, part.path.axis
        points = read_points(along.of(table), along.text)
        is_dated, count = points.kind != NUMBERS, len(np.unique(points.values))
        return function == "arima", bool(part.factors), function != "s", is_dated, count

    along = max(paths, key=need).path.axis if paths else _first_covariate(blocks, table)
    in_steps = any(part.path.function == "arima" for part in paths)
    columns: dict[str | None, Column] = {
        None: Column(along, table, in_steps=in_steps, may_round=False)
    }
    for part in (part for part in paths if part.path.axis.text != columns[None].text):
        is_smooth = part.path.function == "s"
        columns[part.name] = Column(part.path.axis, table, in_steps=False, may_round=is_smooth)
    return columns
