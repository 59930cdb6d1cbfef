"""``plot_path``."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pymc as pm

from pymc_gaussmarkov._inputs.axis import Axis
from pymc_gaussmarkov._inputs.groups import read_positions
from pymc_gaussmarkov._inputs.points import AWARE, DURATIONS, NAIVE
from pymc_gaussmarkov._posterior.jobs import Paths
from pymc_gaussmarkov._posterior.moments import check_probability, summarise
from pymc_gaussmarkov._posterior.recipe import prepare
from pymc_gaussmarkov._posterior.request import Request
from pymc_gaussmarkov._posterior.running import flatten
from pymc_gaussmarkov._posterior.sampling import seed_sequence
from pymc_gaussmarkov._posterior.targets import Targets

_MOST_PANELS = 12
_GRID_POINTS = 300
_PLAIN = {"parse_math": False, "usetex": False}


def plot_path(
    idata: Any,
    x: Any = None,
    *,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
    group: Any = None,
    groups: Any = None,
    component: str | Sequence[str | None] | None = None,
    prob: float | Sequence[float] = (0.5, 0.9),
    num_samples: int = 0,
    show_data: bool | None = None,
    random_seed: Any = None,
    ax: Any = None,
) -> Any:
    """Plot the data, the posterior mean of f and its bands, in the active Matplotlib style.

    Parameters
    ----------
    idata, var_name, model, progressbar, group
        As for :func:`conditional_moments`.
    x : array_like, optional
        Where to draw the path. By default, the variable's rows and a grid between them.
    groups : array_like, optional
        The groups to show, as labels or positions, one panel each. By default, the first 12.
    component : str or sequence, optional
        A term of a sum, or several with a panel each. None is the whole sum.
    prob : float or sequence of float, default (0.5, 0.9)
        The probabilities of the nested equal-tailed bands.
    num_samples : int, default 0
        How many sample paths to add.
    show_data : bool, optional
        By default, on panels of the whole sum. Any offset's posterior mean is subtracted.
    random_seed : int or Generator, optional
        For the sample paths.
    ax : Axes or array of Axes, optional
        One for each panel: for each group in turn, its components.

    Returns
    -------
    Axes, or an array of them if there are several panels.
    """
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "plot_path needs Matplotlib; install the extra: pymc-gaussmarkov[plot]"
        ) from error

    probs = [prob] if isinstance(prob, Real | str) else list(prob)  # type: ignore[arg-type]
    for value in probs:
        check_probability(value)
    probs.sort(reverse=True)
    if not isinstance(num_samples, Integral) or num_samples < 0:
        raise ValueError(f"num_samples is {num_samples!r}; pass how many paths to draw, 0 or more")
    request = Request(idata, x, var_name=var_name, model=model, group=group)
    components = [component] if component is None or isinstance(component, str) else list(component)
    terms = [request.choose_terms(name) for name in components]
    shown = _choose_groups(request, groups, paired=group is not None)
    count = len(shown) * len(components)
    if ax is not None and np.size(ax) != count:
        raise ValueError(
            f"ax has {np.size(ax)} axes, but there are {count} panels; pass one for each"
        )
    request.targets = targets = _points_to_draw(request, shown)

    seed = seed_sequence(random_seed, request.name)
    curves = []
    for request.terms in terms:
        curves.append(
            (summarise(request, probs, progressbar), _sample_paths(request, num_samples, seed))
        )
    data, x_label = _data(request), _x_label(request)
    label = "data − offset" if request.tensors.has_offset else "data"

    axes = np.ravel(ax) if ax is not None else _new_axes(plt, len(shown), len(components))
    panels = (
        (g, name, curve) for g in shown for name, curve in zip(components, curves, strict=True)
    )
    for panel, (position, name, (summary, samples)) in zip(axes, panels, strict=True):
        here, rows = targets.group == position, request.rows.given_group == position
        _draw_path(
            panel,
            _on_axis(request.spec.axis, targets.x[here]),
            summary[:, here],
            samples[:, here],
            probs,
        )
        if data is not None and (name is None if show_data is None else show_data):
            _draw_data(
                panel, _on_axis(request.spec.axis, request.rows.given_x[rows]), data[rows], label
            )
        _label(panel, request, position, name, x_label)
    if ax is None and count > 1:
        for i, panel in enumerate(axes):
            _keep_outer_labels(panel, i, count, by_component=len(components) > 1)
    axes[0].legend(fontsize="small")
    return axes[0] if count == 1 else axes


def _choose_groups(request: Request, groups: Any, *, paired: bool) -> np.ndarray:
    if groups is not None:
        if not request.is_panel:
            raise ValueError(
                f"groups was given, but {request.name!r} is a single series; leave it out"
            )
        shown = read_positions(groups, request.labels, "groups")
    else:
        shown = np.unique(request.targets.group) if paired else np.arange(len(request.labels))
        if len(shown) > _MOST_PANELS:
            message = (
                f"showing the first {_MOST_PANELS} of {len(shown)} groups; choose with groups="
            )
            warnings.warn(message, UserWarning, stacklevel=3)
            shown = shown[:_MOST_PANELS]
    if not len(shown):
        raise ValueError("there are no groups to show; pass at least one in groups")
    return shown


def _points_to_draw(request: Request, shown: np.ndarray) -> Targets:
    """The distinct targets of each group shown, in order."""
    asked, xs, groups = request.targets, [], []
    for position in np.unique(shown):
        x = asked.x[asked.group == position]
        if asked.own:
            span = x if len(x) else asked.x
            x = np.concatenate([x, np.linspace(span.min(), span.max(), _GRID_POINTS)])
        xs.append(np.unique(x))
        groups.append(np.full(len(xs[-1]), position))
    x = np.concatenate(xs)
    return Targets(x, np.concatenate(groups), {"x": len(x)}, {}, own=False)


def _sample_paths(request: Request, count: int, seed: np.random.SeedSequence) -> np.ndarray:
    if not count or not len(request.targets.x):
        return np.empty((0, len(request.targets.x)))
    recipe, arrays = prepare(request, {"offset": 0.0, "noise_sigma": 0.0})
    picks = np.linspace(0, request.trace.size - 1, count).astype(int)
    return Paths(request, recipe, seed)(
        0, count, [a[picks] for a in flatten(request.trace, arrays)]
    )[:, 0]


def _data(request: Request) -> np.ndarray | None:
    """y less the posterior mean of its offset."""
    if (y := request.observed) is None or not request.tensors.has_offset:
        return y
    recipe, arrays = prepare(request)
    flat, total = flatten(request.trace, arrays), request.trace.size
    step = max(1, 2**20 // len(y) ** (1 + request.spec.dense))
    shares = (
        recipe([a[start : start + step] for a in flat]).draws.offset.mean(axis=0)
        * min(step, total - start)
        for start in range(0, total, step)
    )
    return y - sum(shares) / total


def _on_axis(axis: Axis, x: np.ndarray) -> np.ndarray:
    return axis.to_points(x).values if axis.kind in (NAIVE, AWARE) else x


def _new_axes(plt: Any, groups: int, components: int) -> np.ndarray:
    count = groups * components
    columns = (
        min(4, math.ceil(math.sqrt(groups)))
        if components == 1
        else (components if groups > 1 else 1)
    )
    rows = math.ceil(count / columns)
    width, height = plt.rcParams["figure.figsize"]
    size = (width, height) if count == 1 else (max(width, 3.0 * columns), max(height, 2.2 * rows))
    _, axes = plt.subplots(
        rows,
        columns,
        figsize=size,
        sharex=True,
        sharey=components == 1,
        squeeze=False,
        layout="constrained",
    )
    for spare in axes.flat[count:]:
        spare.remove()
    return axes.ravel()[:count]


def _draw_path(
    ax: Any, x: np.ndarray, summary: np.ndarray, samples: np.ndarray, probs: Sequence[float]
) -> None:
    (line,) = ax.plot(x, summary[0], label="mean", zorder=3, linewidth=1.5)
    for i, prob in enumerate(probs):
        lower, upper = summary[3 + 2 * i : 5 + 2 * i]
        alpha = 0.2 + 0.15 * i / max(len(probs) - 1, 1)
        ax.fill_between(
            x,
            lower,
            upper,
            color=line.get_color(),
            alpha=alpha,
            linewidth=0,
            label=f"{100 * prob:g}% band",
        )
    for i, sample in enumerate(samples):
        ax.plot(
            x,
            sample,
            color=line.get_color(),
            alpha=0.5,
            linewidth=0.6,
            label=None if i else "sample paths",
        )


def _draw_data(ax: Any, x: np.ndarray, y: np.ndarray, label: str) -> None:
    """Over the mean, unless there are so many points that they would hide it."""
    size, order = (5, 4) if len(x) < 500 else (1.5, 2)
    ax.plot(x, y, ".", color=ax.xaxis.label.get_color(), markersize=size, zorder=order, label=label)


def _x_label(request: Request) -> str:
    """The variable's dim if its labels are x, or else the name that x came with."""
    own = request.own
    (dim,) = own.sizes
    if dim in request.model.coords and np.array_equal(own.coords[dim], own.coords["x"]):
        return dim
    return request.spec.x_name or ("date" if request.spec.axis.kind in (NAIVE, AWARE) else "x")


def _label(ax: Any, request: Request, position: int, component: str | None, x_label: str) -> None:
    axis = request.spec.axis
    ax.set_ylabel(component or request.name, **_PLAIN)
    ax.set_xlabel(x_label, **_PLAIN)
    if request.is_panel:
        ax.set_title(f"{request.group_dim} {request.labels[position]}", fontsize="medium", **_PLAIN)
    if axis.kind == DURATIONS:
        ax.set_xlabel(f"{x_label} (units of {axis.unit / 1e9:g} s)", **_PLAIN)
    elif axis.kind in (NAIVE, AWARE):
        from matplotlib import dates

        locator = dates.AutoDateLocator(tz=axis.zone, minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=axis.zone))


def _keep_outer_labels(ax: Any, index: int, count: int, *, by_component: bool) -> None:
    place = ax.get_subplotspec()
    lowest = index + place.get_gridspec().ncols >= count
    ax.tick_params(labelbottom=lowest)
    ax.xaxis.label.set_visible(lowest)
    ax.yaxis.label.set_visible(by_component or place.is_first_col())
