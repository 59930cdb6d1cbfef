"""``plot_backtest``, which shows forecasts, their errors and their coverage."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_gaussmarkov._inputs.axis import Axis
from pymc_gaussmarkov._inputs.groups import read_positions
from pymc_gaussmarkov._inputs.points import NUMBERS, Points
from pymc_gaussmarkov._posterior.plots import drawing
from pymc_gaussmarkov._posterior.plots.ruler import Ruler, counting
from pymc_gaussmarkov._reweighting.backtest import DIM

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEEDED = ("observed", "y_mean", "y_sd", "lower", "upper", "cutoff", "x", "lead")
_GROUPS = 3  # shown by default
_MOST_LEADS = 31  # more are pooled into half as many


def plot_backtest(result: xr.Dataset, *, groups: Any = None, ax: Any = None) -> Any:
    """Plot a backtest's forecasts over the data, and their error and coverage by lead.

    Parameters
    ----------
    result : Dataset
        From :func:`backtest`, or a selection of its forecasts.
    groups : array_like, optional
        The labels of the groups whose forecasts to show, one panel each. By default, the first
        three. The error and the coverage are of all the groups. The series of a VAR get a panel
        each too, and stand for the groups if there are none.
    ax : array of Axes, optional
        One for each of those panels, and then two more.

    Returns
    -------
    array of Axes
    """
    plt = drawing.pyplot("plot_backtest")
    is_result = isinstance(result, xr.Dataset) and all(name in result.variables for name in _NEEDED)
    if not (is_result and result.sizes.get(DIM) and "prob" in result.attrs):
        raise TypeError("result has no forecasts; pass what gm.backtest returned, with its attrs")
    table = pd.DataFrame({name: result[name].values for name in _NEEDED})
    table["naive"] = result.get("naive_error", np.nan)  # which earlier releases did not store
    dim, (ruler, table["x"], table["cutoff"]) = result.attrs.get("group_dim"), _on_ruler(result)
    series = result.attrs.get("series_dim")
    dim, series = (dim, series) if dim else (series, None)  # the series may stand for groups
    if dim is None and groups is not None:
        raise ValueError("groups was given, but the backtest is of a single series; leave it out")
    table["group"], labels = pd.factorize(result[dim].values, sort=True) if dim else (0, [None])
    shown = np.arange(min(len(labels), _GROUPS))
    if groups is not None:
        shown = read_positions(pd.Categorical(np.ravel(groups)), list(labels), "groups")
    table["series"], kinds = pd.factorize(result[series].values) if series else (0, [None])
    pairs = [(group, kind) for group in shown for kind in range(min(len(kinds), _GROUPS))]
    drawing.check_axes(ax, len(pairs) + 2)

    layout = [[i, i] for i in range(len(pairs))] + [["error", "coverage"]]
    axes = np.ravel(ax) if ax is not None else drawing.mosaic(plt, layout, 2.3)
    prob, name = float(result.attrs["prob"]), result.attrs.get("var_name", "y")
    for panel, (group, kind) in zip(axes, pairs, strict=False):
        of_panel = table[(table["group"] == group) & (table["series"] == kind)]
        _forecasts(panel, ruler, of_panel, prob)
        drawing.label(
            panel, ruler, dim and f"{dim} {labels[group]}", str(kinds[kind]) if series else name
        )
    if pairs:
        drawing.add_legend(axes[: len(pairs)], own_figure=ax is None)
    _by_lead(axes[-2], axes[-1], table, prob)
    return axes


def _on_ruler(result: xr.Dataset) -> tuple[Ruler, np.ndarray, np.ndarray]:
    """Return a ruler for the result, with x and the cutoffs as numbers on it."""
    x, cutoffs = (
        Points(result[k].values, result[k].attrs.get("time_zone")) for k in ("x", "cutoff")
    )
    axis = Axis.fit(x, "D")
    name = {"M": "date" if x.zone is None else "date (UTC)", "m": "x (days)"}
    ruler = Ruler(axis, name.get(x.values.dtype.kind, "x"))
    dated = [k for k, v in result.coords.items() if v.dtype.kind == "M" and v.dims == (DIM,)]
    for key in dated if axis.kind == NUMBERS else ():
        dates = Points(result[key].values, result[key].attrs.get("time_zone"))
        ruler = counting(x.values, dates, str(key)) or ruler
    return ruler, axis.to_numbers(x, "x"), axis.to_numbers(cutoffs, "cutoff")


def _forecasts(ax: Axes, ruler: Ruler, table: pd.DataFrame, prob: float) -> None:
    table = table.sort_values(["cutoff", "x"])
    x, breaks = ruler.place(table["x"].to_numpy()), np.flatnonzero(np.diff(table["cutoff"])) + 1
    # A missing value parts each forecast from the next.
    mean, lower, upper = (
        np.insert(table[name].to_numpy(), breaks, np.nan) for name in ("y_mean", "lower", "upper")
    )
    alone = table.groupby("cutoff")["x"].transform("nunique").to_numpy() == 1
    parted, band = np.insert(x, breaks, x[breaks]), f"{100 * prob:g}% band"
    ax.plot(parted, mean, color="C0", linewidth=1.2, label="forecast", zorder=3)
    ax.fill_between(parted, lower, upper, color="C0", alpha=0.25, linewidth=0, label=band)
    if alone.any():
        ax.vlines(x[alone], table["lower"][alone], table["upper"][alone], "C0", alpha=0.25, lw=3)
        ax.plot(x[alone], table["y_mean"][alone], "_", color="C0")
    data, ink = table.drop_duplicates(["x", "observed"]), ax.xaxis.label.get_color()
    x, style = ruler.place(data["x"].to_numpy()), drawing.dots(len(data))
    ax.plot(x, data["observed"], ".", color=ink, label="data", **style)
    cutoffs = table["cutoff"].unique()
    for i, cutoff in enumerate(ruler.place(cutoffs) if len(cutoffs) <= _MOST_LEADS else ()):
        ax.axvline(cutoff, label="" if i else "cutoff", **drawing.REFERENCE_LINE)


def _by_lead(for_error: Axes, for_coverage: Axes, table: pd.DataFrame, prob: float) -> None:
    lead = table["lead"]
    scores = {
        "lead": lead,
        "found": (table["observed"] - table["y_mean"]) ** 2,
        "expected": table["y_sd"] ** 2,
        "naive": table["naive"] ** 2,
        "inside": table["observed"].between(table["lower"], table["upper"]),
    }
    bins = (
        lead
        if lead.nunique() <= _MOST_LEADS
        else pd.qcut(lead, _MOST_LEADS // 2, False, duplicates="drop")
    )
    means = pd.DataFrame(scores).groupby(bins.to_numpy()).mean()
    for_error.plot(means["lead"], np.sqrt(means["found"]), ".-", label="found")
    for_error.plot(
        means["lead"],
        np.sqrt(means["expected"]),
        marker="_",
        label="expected",
        **drawing.REFERENCE_LINE,
    )
    if means["naive"].notna().any():
        for_error.plot(means["lead"], np.sqrt(means["naive"]), ".-", label="naive")
    for_error.set(xlabel="lead", ylabel="RMSE")
    for_error.set_ylim(0, 1.1 * for_error.dataLim.y1 or None)
    for_error.legend(fontsize="small", frameon=False, loc="lower right")
    for_coverage.plot(means["lead"], means["inside"], ".-")
    for_coverage.axhline(prob, label=f"claimed, {100 * prob:g}%", **drawing.REFERENCE_LINE)
    for_coverage.legend(fontsize="small", frameon=False, loc="lower right")
    for_coverage.set(xlabel="lead", ylabel="coverage", ylim=(0, 1.05))
    for ax in (for_error, for_coverage):
        ax.locator_params("x", integer=bool((lead % 1 == 0).all()))
