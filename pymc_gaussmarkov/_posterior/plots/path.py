"""``plot_path``: its arguments, and which curves go in which panel."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise, product
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_gaussmarkov._distributions.component import can_demean, choose_component
from pymc_gaussmarkov._posterior.choose.points import choose_points, fitted_rows
from pymc_gaussmarkov._posterior.choose.series import MOST_GROUPS, Series, choose_groups, series_of
from pymc_gaussmarkov._posterior.choose.tables import along_curves, takes_table
from pymc_gaussmarkov._posterior.condition.summary import check_most_draws, check_probability
from pymc_gaussmarkov._posterior.plots import drawing
from pymc_gaussmarkov._posterior.plots.curves import (
    Curves,
    PlotOptions,
    compute_curves,
    entries_of,
    sketch,
)
from pymc_gaussmarkov._posterior.read.fitted import Fitted, read_fitted
from pymc_gaussmarkov._posterior.read.trace import is_of_prior

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_path(
    idata: Any,
    x: Any = None,
    *,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
    prior: bool | None = None,
    group: Any = None,
    groups: Any = None,
    levels: Any = None,
    series: Any = None,
    overlay: bool = False,
    component: str | Sequence[Any] | None = None,
    loaded: bool = False,
    derivative: int = 0,
    loadings: Mapping[str, Any] | None = None,
    axes: Mapping[str, Any] | None = None,
    demean: bool | None = None,
    offset: Any = None,
    noisy: bool = False,
    noise_sigma: Any = None,
    transform: Callable[[np.ndarray], Any] | None = None,
    prob: float | Sequence[float] = (0.5, 0.9),
    num_samples: int = 0,
    show_data: bool | str | None = None,
    random_seed: Any = None,
    max_draws: int | str | None = "auto",
    sharey: bool | None = None,
    ax: Any = None,
) -> Any:
    """Plot the posterior mean of f + offset, its bands and the data, in the active style.

    At new points where a per-row offset is unknown, it draws f alone. The data are then shown less
    their offset if that is fixed, and are left out if it is uncertain.

    Parameters
    ----------
    idata, var_name, model, progressbar, group, loaded, derivative, loadings, axes, demean
        As for :func:`conditional_moments`.
    x : array_like, optional
        Where to draw the path, and the range to show. By default, the whole steps of a regular x,
        and otherwise the rows with a grid between them. It is the rows alone if x is random, or if
        the offset, the noise or a loading is known only there. A season with over 24 periods is
        shown by its last whole one, and by its first too if it drifts. For a model from a formula,
        a table of rows is drawn after the fitted ones of its groups.
    prior : bool, optional
        Draw the prior's bands and paths, which ignore the data that are shown, from the trace's
        ``prior`` group. That is the default for a trace that has no posterior.
    groups : array_like, optional
        The groups to show, as labels or positions, one panel each. By default, the first 12.
    levels : array_like or "all", optional
        For a component that is shared by levels, the labels of those to show in place of groups.
    series : array_like, optional
        The labels of a vector term's series to show, one panel each. By default, the first 12. The
        whole path has those panels too, if each row measures one series.
    overlay : bool, default False
        Put the groups, and a vector term's series, in one panel, each with its own colour.
    component : str or sequence, optional
        A term of a sum, or several with a panel each. Among several, None is the whole path, and
        a list of names is their sum, so ``[["a", "b"]]`` is one panel. The coefficients of a
        Regression are drawn as intervals. A term with an axis of its own is drawn along that, with
        partial residuals. Without ``x``, a model that has any shows each named path less its mean.
    offset, noise_sigma : tensor_like, optional
        At the points, as for :func:`sample_conditional`.
    noisy : bool, default False
        Draw the bands of a new observation.
    transform : callable, optional
        A monotone function of arrays, such as ``np.exp``, for the curves and the variable's own
        data. The line is then the median.
    prob : float or sequence of float, default (0.5, 0.9)
        The probabilities of the nested equal-tailed bands.
    num_samples : int, default 0
        How many sample paths to add.
    show_data : bool or str, optional
        By default, an observed variable's data on panels of the whole path. For a latent path,
        True shows the variable that is observed through it; or name that variable. Counts whose
        mean is an exposure times the transformed path are divided by that exposure.
    random_seed : int or Generator, optional
        For the sample paths.
    max_draws : "auto", int or None, default "auto"
        As for :func:`conditional_summary`.
    sharey : bool, optional
        Whether the groups' panels have one y axis. By default they do, unless they differ much.
    ax : Axes or array of Axes, optional
        One for each panel: for each group in turn, its components.

    Returns
    -------
    Axes, or an array of them if there are several panels.
    """
    plt = drawing.pyplot("plot_path")
    check_most_draws(max_draws, "auto")
    probs = [prob] if isinstance(prob, Real | str) else list(prob)  # type: ignore[arg-type]
    for value in probs:
        check_probability(value)
    if not isinstance(num_samples, Integral) or num_samples < 0:
        raise ValueError(f"num_samples is {num_samples!r}; pass how many paths to draw, 0 or more")
    if transform is not None and not callable(transform):
        raise TypeError(f"transform is {transform!r}; pass a function of arrays, such as np.exp")
    prior = is_of_prior(idata) if prior is None else bool(prior)
    fitted = read_fitted(idata, model, var_name, prior=prior)
    components = [component] if component is None or isinstance(component, str) else list(component)
    is_of_whole = noisy or any(value is not None for value in (x, offset, loadings))
    if is_additive := component is None and bool(fitted.spec.axes) and not is_of_whole:
        components = _paths_of(fitted)
    elif demean and components == [None]:
        raise ValueError("demean is about a term of the sum; pass component= too, or leave it out")
    if components == [None] and _has_no_curve(fitted):
        raise ValueError(
            f"the formula of {fitted.name!r} has no path, and no group has rows at two x, so there "
            "is no curve to draw; use gm.predict for a table, or az.plot_forest for the effects"
        )
    options = PlotOptions(
        prior=prior,
        series=series,
        loaded=loaded,
        derivative=derivative,
        loadings=loadings,
        axes=axes,
        demean=demean,
        offset=offset,
        noisy=noisy,
        noise_sigma=noise_sigma,
        transform=transform,
        probs=sorted(probs, reverse=True),
        num_samples=num_samples,
        show_data=show_data,
        # One seed for all the panels, so that their sample paths belong together.
        random_seed=_one_seed(random_seed),
        max_draws=max_draws,
        progressbar=progressbar,
    )
    options.check(has_whole=any(name is None for name in components))

    if noisy:
        fitted.require_noise(noise_sigma)
    is_paired = group is not None
    along = [choose_component(fitted.spec, fitted.inputs, c, loaded).axis for c in components]
    axis = along[0] if len(set(along)) == 1 and not axes else None  # the one that x is on
    if takes_table(fitted, x, group=group, loadings=loadings) or (
        x is None and not is_paired and loadings is None and _zigzags(fitted, components, loaded)
    ):
        fitted, targets, loadings, own_offset = along_curves(fitted, x)
        offset = own_offset if offset is None and fitted.observed is not None else offset
        options, is_paired = options._replace(loadings=loadings, offset=offset), True
        x = targets.rows.x
    else:
        targets = choose_points(fitted if x is None else fitted.along(axis), x, group)
    parts = [(name, entry) for name in components for entry in entries_of(fitted, name, options)]
    if series is not None and all(entry is None for _, entry in parts):
        raise ValueError(
            "series was given, but no vector term is shown by its series; leave it out"
        )
    asked = [choose_component(fitted.spec, fitted.inputs, name, loaded) for name, _ in parts]
    given = dict(fitted.spec.design.constant_loadings if fitted.spec.design else {})
    given.update({} if loadings is None else loadings)
    kinds = [series_of(fitted, part, given, np.size(x)) for part in asked]
    offered = np.unique(targets.rows.group) if is_paired else np.arange(len(kinds[0].of_group))
    shown = choose_groups(fitted, kinds, offered, groups, levels)
    if groups is None and levels is None and not overlay and ax is not None:
        # Axes for each group, and not for each level, are filled by group.
        first = offered[:MOST_GROUPS]
        if np.size(ax) == len(first) * len(kinds) and len(shown) < len(first):
            shown = first
    panels = [shown] if overlay else list(shown[:, None])
    # The parts in each panel of a group: one, or all the series of a component.
    follows = [a is b and entry is not None for (a, _), (b, entry) in pairwise(parts)]
    starts = [0, *(i for i, same in enumerate(follows, start=1) if not (overlay and same))]
    together = np.split(np.arange(len(parts)), starts[1:])
    count = len(panels) * len(together)
    drawing.check_axes(ax, count)
    sketches = [
        sketch(
            fitted,
            fitted_rows(fitted) if part.axis and (axis is None or targets.rows.axes) else targets,
            shown,
            name,
            kind,
            entry,
            _for_a_smooth(options, fitted, name) if is_additive else options,
        )
        for (name, entry), kind, part in zip(parts, kinds, asked, strict=True)
    ]
    curves = compute_curves(sketches)
    firsts = [curves[i] for i in starts]
    has_x = [not (curves[i].names or curves[i].fold or asked[i].axis) for i in starts]
    lines = max(len(first.names or ()) for first in firsts)
    canvas = np.ravel(ax) if ax is not None else drawing.new_axes(plt, len(panels), has_x, lines)
    contents = [
        _panel([(curves[i], kinds[i]) for i in indices], members, fitted.name)
        for members in panels
        for indices in together
    ]
    names = list(dict.fromkeys(k for panel in contents for k, _ in panel.curves if k is not None))
    colours = dict(zip(names, drawing.palette(plt, len(names)), strict=True))
    for place, panel in zip(canvas, contents, strict=True):
        _fill(place, panel, options, colours | {None: "grey" if names else None})
    if ax is None and count > 1:
        drawing.keep_outer_labels(canvas, has_x)
        for i, first in enumerate(firsts):
            is_by_size = first.names is None and (sharey is not None or len(firsts) == 1)
            drawing.share_y(canvas[i :: len(firsts)], sharey if is_by_size else len(firsts) == 1)
    drawing.add_legend(canvas, own_figure=ax is None)
    return canvas[0] if count == 1 else canvas


def _paths_of(fitted: Fitted) -> list[Any]:
    """Return the names of the terms that are paths along some axis."""
    terms = (term for term in fitted.spec.process.terms if term.name and not term.width)
    moving = (t for t in terms if t.axis or not t.space.is_static or t.space.size > 1)
    return list(dict.fromkeys(term.name for term in moving))


def _has_no_curve(fitted: Fitted) -> bool:
    rows = fitted.rows
    is_one_x_each = len(np.unique(rows.group + 1j * rows.x)) == len(np.unique(rows.group))
    return fitted.spec.design is not None and not _paths_of(fitted) and is_one_x_each


def _for_a_smooth(options: PlotOptions, fitted: Fitted, name: str) -> PlotOptions:
    """Return the options for a panel of an additive model, where no one term has the level."""
    is_open = options.demean is None and name not in fitted.inputs.loadings
    return options._replace(demean=True) if is_open and can_demean(fitted.spec, name) else options


def _zigzags(fitted: Fitted, components: Sequence[Any], loaded: bool) -> bool:
    """Return whether a formula's own rows would put several points of one curve at one x."""
    rows, is_whole = fitted.rows, any(name is None for name in components) or loaded
    is_tied = len(np.unique(rows.group + 1j * rows.x)) < rows.size
    return fitted.spec.design is not None and is_whole and is_tied


def _one_seed(random_seed: Any) -> Any:
    if random_seed is None:
        return np.random.SeedSequence().entropy
    is_stream = isinstance(random_seed, np.random.Generator | np.random.RandomState)
    return np.frombuffer(random_seed.bytes(16), dtype=np.uint32) if is_stream else random_seed


class _Panel(NamedTuple):
    curves: list[tuple[str | None, Curves]]  # each with its name, if there are several
    title: str | None
    label: str


def _panel(parts: Sequence[tuple[Curves, Series]], members: np.ndarray, name: str) -> _Panel:
    """Return what one panel shows: the curves of some groups, for one or several series."""
    first, series = parts[0]
    numbers, curves = series.of_group[series.firsts(members)], []
    for (part, _), number in product(parts, numbers):
        words = [series.names[number]] * (len(numbers) > 1) + [part.label] * (len(parts) > 1)
        curves.append((", ".join(map(str, words)) or None, part.of_series(number)))
    title = series.names[numbers[0]] if len(numbers) == 1 else None
    return _Panel(curves, title, name if len(parts) > 1 else first.label)


def _fill(ax: Axes, panel: _Panel, options: PlotOptions, colours: Mapping[Any, Any]) -> None:
    first = panel.curves[0][1]
    ruler = first.ruler
    for i, (name, curves) in enumerate(panel.curves):
        if first.names is None:
            drawing.draw_curves(ax, ruler, curves, options, name, colours[name])
        else:
            shift = 0.6 * ((i + 0.5) / len(panel.curves) - 0.5)
            drawing.draw_intervals(ax, curves, options, name, colours[name], shift)
    if first.names is None:
        drawing.label(ax, ruler, panel.title, panel.label, first.fold)
    else:
        drawing.label_intervals(ax, panel.title, first)
