"""``plot_path``: its arguments, and which curves go in which panel."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pymc as pm

from pymc_gaussmarkov._distributions.component import choose_component, is_common
from pymc_gaussmarkov._inputs.groups import read_positions
from pymc_gaussmarkov._methods.conditioner import Rows
from pymc_gaussmarkov._posterior.choose.points import Places, choose_points
from pymc_gaussmarkov._posterior.condition.summary import check_probability
from pymc_gaussmarkov._posterior.plots import drawing
from pymc_gaussmarkov._posterior.plots.curves import Curves, Wishes, compute_curves
from pymc_gaussmarkov._posterior.read.fitted import Fitted, read_fitted
from pymc_gaussmarkov._support.notices import warn

_MOST_GROUPS = 12


def plot_path(
    idata: Any,
    x: Any = None,
    *,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
    group: Any = None,
    groups: Any = None,
    overlay: bool = False,
    component: str | Sequence[Any] | None = None,
    loaded: bool = False,
    derivative: int = 0,
    loadings: Mapping[str, Any] | None = None,
    offset: Any = None,
    noisy: bool = False,
    noise_sigma: Any = None,
    transform: Callable[[np.ndarray], Any] | None = None,
    prob: float | Sequence[float] = (0.5, 0.9),
    num_samples: int = 0,
    show_data: bool | str | None = None,
    random_seed: Any = None,
    ax: Any = None,
) -> Any:
    """Plot the posterior mean of f + offset, its bands and the data, in the active style.

    At new points where a per-row offset is unknown, it draws f alone. The data are then shown less
    their offset if that is fixed, and are left out if it is uncertain.

    Parameters
    ----------
    idata, var_name, model, progressbar, group, loaded, derivative, loadings
        As for :func:`conditional_moments`.
    x : array_like, optional
        Where to draw the path, and the range to show. By default, the variable's rows, with a grid
        between them unless the offset, the noise or a loading is known only at the rows.
    groups : array_like, optional
        The groups to show, as labels or positions, one panel each. By default, the first 12.
    overlay : bool, default False
        Put the groups in one panel, each with its own colour.
    component : str or sequence, optional
        A term of a sum, or several with a panel each. Among several, None is the whole path, and
        a list of names is their sum. The coefficients of a Regression are drawn as intervals.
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
        True shows the variable that is observed through it, as it is; or name that variable.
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
    if not isinstance(num_samples, Integral) or num_samples < 0:
        raise ValueError(f"num_samples is {num_samples!r}; pass how many paths to draw, 0 or more")
    if transform is not None and not callable(transform):
        raise TypeError(f"transform is {transform!r}; pass a function of arrays, such as np.exp")
    components = [component] if component is None or isinstance(component, str) else list(component)
    wishes = Wishes(
        loaded=loaded,
        derivative=derivative,
        loadings=loadings,
        offset=offset,
        noisy=noisy,
        noise_sigma=noise_sigma,
        transform=transform,
        probs=sorted(probs, reverse=True),
        num_samples=num_samples,
        show_data=show_data,
        # One seed for all the panels, so that their sample paths belong together.
        random_seed=_one_seed(random_seed),
        progressbar=progressbar,
    )
    wishes.check(has_whole=any(name is None for name in components))

    fitted = read_fitted(idata, model, var_name)
    places = choose_points(fitted, x, group)
    common = all(_is_common(fitted, name, wishes, np.size(x)) for name in components)
    shown = _choose_groups(fitted, places, groups, paired=group is not None, common=common)
    if common and group is not None:  # one group stands for all, and so has all their points
        x, of_point = places.rows
        places = places._replace(
            rows=Rows(x, np.where(np.isin(of_point, shown), shown[0], of_point))
        )
    shown = shown[:1] if common else shown
    panels = [list(shown)] if overlay else [[position] for position in shown]
    count = len(panels) * len(components)
    if ax is not None and np.size(ax) != count:
        raise ValueError(
            f"ax has {np.size(ax)} axes, but there are {count} panels; pass one for each"
        )
    curves = [compute_curves(fitted, places, shown, name, wishes, common) for name in components]

    has_x, lines = [own.names is None for own in curves], max(len(c.names or ()) for c in curves)
    axes = np.ravel(ax) if ax is not None else drawing.new_axes(plt, len(panels), has_x, lines)
    contents = ((members, own) for members in panels for own in curves)
    for panel, (members, own) in zip(axes, contents, strict=True):
        _fill(panel, fitted, own, members, wishes, named=not common)
    if ax is None and count > 1:
        drawing.keep_outer_labels(axes, has_x)
    drawing.add_legend(axes, own_figure=ax is None)
    return axes[0] if count == 1 else axes


def _one_seed(random_seed: Any) -> Any:
    if random_seed is None:
        return np.random.SeedSequence().entropy
    is_stream = isinstance(random_seed, np.random.Generator | np.random.RandomState)
    return np.frombuffer(random_seed.bytes(16), dtype=np.uint32) if is_stream else random_seed


def _is_common(fitted: Fitted, component: Any, wishes: Wishes, points: int) -> bool:
    asked = choose_component(fitted.spec, fitted.inputs, component, wishes.loaded)
    given = dict({} if wishes.loadings is None else wishes.loadings)
    # A loading that is known only at the rows may differ between the groups.
    by_row = (v.ndim for k, v in fitted.inputs.loadings.items() if k in asked.names - set(given))
    return is_common(asked, fitted.spec, fitted.panel, given, points) and not (
        asked.loaded and any(by_row)
    )


def _choose_groups(
    fitted: Fitted, places: Places, groups: Any, *, paired: bool, common: bool
) -> np.ndarray:
    """With ``common``, all that is drawn is the same for every group, so one stands for them."""
    if fitted.panel is None:
        if groups is not None:
            raise ValueError(
                f"groups was given, but {fitted.name!r} is a single series; leave it out"
            )
        return np.zeros(1, dtype=np.int64)
    if groups is not None:
        shown = read_positions(groups, fitted.panel.labels, "groups")
    else:
        shown = np.unique(places.rows.group) if paired else np.arange(len(fitted.panel.labels))
        if len(shown) > _MOST_GROUPS and not common:
            warn(f"showing the first {_MOST_GROUPS} of {len(shown)} groups; choose with groups=")
            shown = shown[:_MOST_GROUPS]
    if not len(shown):
        raise ValueError("there are no groups to show; pass at least one in groups")
    return shown


def _fill(
    ax: Any, fitted: Fitted, curves: Curves, members: list[int], wishes: Wishes, *, named: bool
) -> None:
    panel = fitted.panel if named else None
    names = [f"{panel.dim} {panel.labels[i]}" if panel else None for i in members]
    for position, name in zip(members, names, strict=True):
        own_name = name if len(members) > 1 else None
        if curves.names is None:
            drawing.draw_curves(ax, fitted.spec.axis, curves.of_group(position), wishes, own_name)
        else:
            shift = 0.6 * ((members.index(position) + 0.5) / len(members) - 0.5)
            drawing.draw_intervals(ax, curves.of_group(position), wishes, own_name, shift)
    title = names[0] if len(members) == 1 else None
    if curves.names is None:
        drawing.label(ax, fitted.spec.axis, title, _x_label(fitted), curves.label)
    else:
        drawing.label_intervals(ax, title, curves)


def _x_label(fitted: Fitted) -> str | None:
    """The variable's dim if its labels are x, or else the name that x came with."""
    own = choose_points(fitted, None, None)
    (dim,) = own.sizes
    if dim in fitted.model.coords and np.array_equal(own.coords[dim], own.coords["x"]):
        return dim
    return fitted.spec.x_name
