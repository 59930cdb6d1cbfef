"""The naive forecast that a backtest is set beside: the last value, or that of a period before."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pymc_gaussmarkov._inputs.grid import grid_of
from pymc_gaussmarkov._posterior.plots.grid import periods_of
from pymc_gaussmarkov._posterior.read.fitted import Fitted


def naive_period(fitted: Fitted) -> float:
    """Return the model's shortest season along a regular x, or 0 if it has none."""
    terms = fitted.spec.process.along(None).terms
    lags = [term.clock.season * term.clock.step for term in terms if term.clock]
    periods, grid = np.append(periods_of(fitted, terms), lags), grid_of(fitted.rows.x)
    return float(min(periods[periods > 1.5 * grid.step], default=0.0)) if grid else 0.0


def naive_forecasts(
    fitted: Fitted, path_rows: np.ndarray, y: np.ndarray, is_known: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Forecast the ``wanted`` values of y from those that are known, within each group and series.

    ``path_rows`` has the variable's row of each value. Values at one x are averaged.
    """
    measured = 0 if fitted.measured is None else fitted.measured
    series = fitted.rows.group * (np.max(measured) + 1) + measured
    table = pd.DataFrame({"series": series[path_rows], "x": fitted.rows.x[path_rows], "y": y})
    known = table[is_known].dropna().groupby(["x", "series"], as_index=False).mean()
    asked = table.iloc[wanted].reset_index(drop=True)
    found = asked.series.map(known.groupby("series").y.last()).to_numpy(dtype=float, copy=True)
    if not (period := naive_period(fitted)) or known.empty:
        return found
    asked["x"] -= period * np.ceil((asked.x - known.x.max()) / period - 1e-9)
    asked, half_a_gap = (
        asked[["series", "x"]].sort_values("x"),
        np.diff(known.x.unique()).min(initial=period) / 2,
    )
    earlier = pd.merge_asof(
        asked, known, "x", by="series", direction="nearest", tolerance=half_a_gap
    )
    found[asked.index] = earlier.y.fillna(pd.Series(found[asked.index]))
    return found
