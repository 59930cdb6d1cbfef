"""The numbers that ``plot_path`` draws. The data and the bands are always on the same footing."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Variable

from pymc_gaussmarkov._distributions.component import choose_component
from pymc_gaussmarkov._inputs.groups import read_positions
from pymc_gaussmarkov._posterior.choose.points import Targets
from pymc_gaussmarkov._posterior.choose.query import Observation, Query, ask
from pymc_gaussmarkov._posterior.choose.series import MOST_GROUPS, Series
from pymc_gaussmarkov._posterior.condition.draws import draw_reader
from pymc_gaussmarkov._posterior.condition.predictors import PathDraws
from pymc_gaussmarkov._posterior.condition.summary import Bands, summarise
from pymc_gaussmarkov._posterior.plots.grid import Fold, choose_fold, choose_grid
from pymc_gaussmarkov._posterior.plots.observed import Data, observed_through
from pymc_gaussmarkov._posterior.plots.partial import partial_residuals
from pymc_gaussmarkov._posterior.plots.ruler import Ruler, ruler_of
from pymc_gaussmarkov._posterior.read.fitted import Fitted
from pymc_gaussmarkov._support.graphs import current_value, is_zero
from pymc_gaussmarkov._support.notices import warn
from pymc_gaussmarkov._terms.values import Rows

_ENOUGH_POINTS = 60  # for a smooth curve


class PlotOptions(NamedTuple):
    """The arguments of ``plot_path`` that hold for every panel."""

    prior: bool
    series: Any
    loaded: bool
    derivative: int
    loadings: Mapping[str, Any] | None
    axes: Mapping[str, Any] | None
    demean: bool | None
    offset: Any
    noisy: bool
    noise_sigma: Any
    transform: Callable[[np.ndarray], Any] | None
    probs: list[float]
    num_samples: int
    show_data: bool | str | None
    random_seed: Any
    max_draws: int | str | None
    progressbar: bool

    def check(self, *, has_whole: bool) -> None:
        if self.noise_sigma is not None and not self.noisy:
            raise ValueError("noise_sigma describes a new observation; pass noisy=True too")
        given = {"noisy": self.noisy or None, "offset": self.offset, "loadings": self.loadings}
        for name in (name for name, value in given.items() if value is not None):
            if not (has_whole or (self.loaded and name == "loadings")) or (
                self.derivative and name != "loadings"
            ):
                other = "derivative" if has_whole else "component"
                raise ValueError(f"{name} belongs to the whole path; leave out it, or {other}")
        if self.derivative and self.show_data:
            raise ValueError("show_data cannot go with derivative=1, which has another unit")

    @property
    def centre(self) -> str:
        """Return what the legend calls the central line."""
        return "prior " * self.prior + ("mean" if self.transform is None else "median")

    def apply(self, values: np.ndarray) -> np.ndarray:
        return values if self.transform is None else np.asarray(self.transform(values), dtype=float)


class Curves(NamedTuple):
    """What one panel shows.

    Arrays have the points on their last axis, and the rows have their series in place of a group.
    """

    rows: Rows
    centre: np.ndarray
    lower: np.ndarray  # one line for each probability, as has upper
    upper: np.ndarray
    samples: np.ndarray
    data: Data | None
    label: str
    names: tuple[Any, ...] | None  # of the points, if they are coefficients
    fold: Fold | None
    ruler: Ruler

    def pick(self, index: np.ndarray) -> Curves:
        lines = {k: getattr(self, k)[..., index] for k in ("centre", "lower", "upper", "samples")}
        return self._replace(rows=self.rows.pick(index), **lines)

    def of_series(self, number: int) -> Curves:
        """Return the curves of one series, in the order of x."""
        here = np.flatnonzero((self.rows.group == number) & np.isfinite(self.centre))
        data = self.data and self.data.pick(self.data.rows.group == number)
        return self.pick(here[np.argsort(self.rows.x[here], kind="stable")])._replace(data=data)


class Sketch(NamedTuple):
    """The plan for plotting one component, before any draw is conditioned."""

    component: Any
    series: Series
    query: Query
    rows: Rows  # of the query's points, by series
    fold: Fold | None
    entry: int | None  # of a vector term, if the panel shows one of its series
    ruler: Ruler
    options: PlotOptions
    is_clipped: bool  # the data are cut to the curves' range


def entries_of(fitted: Fitted, component: Any, options: PlotOptions) -> list[int | None]:
    """Return the entries of a vector term that get a panel each, or None for a single panel."""
    asked = choose_component(fitted.spec, fitted.inputs, component, options.loaded)
    given = {} if options.loadings is None else options.loadings
    asked = asked.at_new_points(fitted.spec, dict(given))
    if not asked.crossed:
        return [None]
    labels = fitted.spec.vectors[name := asked.crossed[0]]
    if options.series is not None:
        return list(read_positions(options.series, labels, "series", labels.has_ids))
    if len(labels) > MOST_GROUPS:
        warn(f"showing the first {MOST_GROUPS} of {name!r}'s {len(labels)}; choose with series=")
    return list(range(min(len(labels), MOST_GROUPS)))


def sketch(
    fitted: Fitted,
    targets: Targets,
    shown: np.ndarray,
    component: Any,
    series: Series,
    entry: int | None,
    options: PlotOptions,
) -> Sketch:
    inputs, is_clipped = fitted.inputs, not targets.are_rows
    asked = choose_component(fitted.spec, fitted.inputs, component, options.loaded)
    axis = asked.axis if targets.are_rows or not (targets.rows.axes or options.axes) else None
    along = fitted.along(axis)
    ruler = ruler_of(fitted) if axis is None else Ruler(along.spec.axis, str(along.spec.x_name))
    knows_offset = (
        targets.are_rows or options.offset is not None or not inputs.offset.ndim or options.noisy
    )
    observation, fold = None, None
    if component is None and not options.derivative and knows_offset:
        observation = Observation(options.offset, options.noise_sigma if options.noisy else 0.0)
    loadings = options.loadings if asked.loaded else None

    every = {**inputs.loadings, **({} if loadings is None else loadings)} if asked.loaded else {}
    crossed = asked.at_new_points(fitted.spec, dict({} if loadings is None else loadings)).crossed
    needed = [value for name, value in every.items() if name in asked.names - set(crossed)]
    if observation is not None:
        defaults = (inputs.offset, inputs.noise)
        needed += [b if a is None else a for a, b in zip(observation, defaults, strict=True)]
    # A row whose x is random is drawn at its mean, where f at a fixed x would be far less certain.
    at_rows = (
        (fitted.moving and not asked.crossed)
        or asked.coefficients
        or (axis is None and not asked.names.isdisjoint(fitted.spec.axes))
        or any(_varies_by_point(v, fitted) for v in needed)
    )
    if targets.are_rows and not at_rows:
        terms = [fitted.spec.process.terms[i] for i in np.flatnonzero(asked.terms)]
        fold = None if asked.is_whole or options.show_data else choose_fold(along, ruler, terms)
        grid = choose_grid(along, ruler, terms, series.firsts(shown), fold)
        if axis is not None and len(np.unique(along.rows.x)) >= _ENOUGH_POINTS and not fold:
            grid = grid.pick(np.isin(grid.x, along.rows.x))  # any other would be one more unknown
        if fitted.panel or crossed or not np.array_equal(grid.x, np.sort(along.rows.x)):
            targets = Targets(grid, {"x": grid.size}, {}, are_rows=False)
    query = ask(
        fitted,
        targets,
        component=component,
        loaded=options.loaded,
        derivative=options.derivative,
        loadings=loadings,
        axes=options.axes,
        demean=options.demean if component is not None else None,
        observation=observation,
        random_seed=options.random_seed,
    )
    x, number = query.targets.rows.along(axis), series.of_group[query.targets.rows.group]
    if asked.coefficients is not None:
        x = np.arange(len(x)) % len(fitted.spec.vectors[asked.coefficients])
    chosen = np.flatnonzero(np.isin(number, series.of_group[shown]))
    if entry is not None and query.targets.are_rows:
        chosen = chosen[fitted.measured[chosen] == entry]  # type: ignore[index]
    elif entry is not None:
        *_, count, length = query.targets.sizes.values()
        chosen = chosen[chosen // length % count == entry]
    if len(series.names) < len(series.of_group) and not fitted.moving:
        # Groups that share a curve repeat its points.
        chosen = chosen[np.unique(number[chosen] + 1j * x[chosen], return_index=True)[1]]
    return Sketch(
        component,
        series,
        query.only(chosen),
        Rows(x[chosen], number[chosen]),
        fold,
        entry,
        ruler,
        options,
        is_clipped,
    )


def compute_curves(sketches: Sequence[Sketch]) -> list[Curves]:
    """Condition the draws, and return each sketch's curves."""
    options = sketches[0].options
    # The band of probability 0 is the median, which a transform keeps, as it does not the mean.
    probs, queries = [*options.probs, *[0.0] * bool(options.transform)], [s.query for s in sketches]
    summaries = summarise(queries, probs, options.progressbar, options.max_draws)
    return list(map(_curves, sketches, summaries))


def _curves(sketch: Sketch, summary: Bands) -> Curves:
    component, series, query, rows, fold, entry, ruler, options, clipped = sketch
    fitted, is_level = query.fitted, component is None and not options.derivative
    names = fitted.spec.vectors.get(query.component.coefficients or "")
    centre = summary.mean if options.transform is None else options.apply(summary.lower[-1])
    ends = [
        options.apply(values[: len(options.probs)]) for values in (summary.lower, summary.upper)
    ]
    samples = options.apply(_sample_paths(query, options.num_samples))
    is_smooth = bool(query.component.axis or query.component.means) and not options.derivative
    if is_smooth and not (fold or query.component.loaded or query.component.coefficients):
        data = partial_residuals(query, component, options.demean, options.show_data)
        data = data and data._replace(values=options.apply(data.values))
    else:
        data = _data(fitted, options, is_level=is_level, with_offset=query.observation is not None)
    data = data if names is None else None
    if data is not None and entry is not None:
        data = None if fitted.measured is None else data.pick(fitted.measured == entry)
    if data is not None:
        data = data._replace(rows=Rows(data.rows.x, series.of_group[data.rows.group]))
    if data is not None and clipped and rows.size:
        data = data.pick((data.rows.x >= rows.x.min()) & (data.rows.x <= rows.x.max()))
    label = fitted.name if component is None else " + ".join(np.atleast_1d(component))
    if entry is not None:
        label = str(fitted.spec.vectors[(query.component.crossed or fitted.spec.series)[0]][entry])
    if is_level and query.observation is None and not is_zero(fitted.inputs.offset):
        label += " − offset"
    label = f"slope of {label}" if options.derivative else label
    if options.transform is not None:
        name = getattr(options.transform, "__name__", "")
        label = f"{name}({label})" if name.isidentifier() else f"{label}, transformed"
    lower, upper = np.minimum(*ends), np.maximum(*ends)
    return Curves(rows, centre, lower, upper, samples, data, label, names, fold, ruler)


def _varies_by_point(value: Any, fitted: Fitted) -> bool:
    if hasattr(value, "dims") and not isinstance(value, Variable):
        return bool(set(value.dims) - set(fitted.trace.dims))
    return bool(value.ndim if isinstance(value, Variable) else np.ndim(value))


def _sample_paths(query: Query, count: int) -> np.ndarray:
    if not count or not query.size:
        return np.empty((0, query.size))
    reader, arrays = draw_reader(query)
    return PathDraws(query, reader)(0, count, query.fitted.trace.thinned(arrays, count))[-1]


def _data(
    fitted: Fitted, options: PlotOptions, *, is_level: bool, with_offset: bool
) -> Data | None:
    show, y = options.show_data, fitted.observed
    if not (is_level and y is not None if show is None else show):
        return None
    if y is None:
        rate = options.apply if options.transform and options.offset is None else None
        return observed_through(fitted, show if isinstance(show, str) else None, rate)
    if isinstance(show, str) and show != fitted.name:
        raise ValueError(
            f"show_data is {show!r}, but {fitted.name!r} has data of its own; pass True"
        )
    if with_offset or is_zero(fitted.inputs.offset):
        return Data(fitted.rows, options.apply(y), "data")
    if (offset := current_value(fitted.inputs.offset)) is not None:
        return Data(fitted.rows, options.apply(y - offset), "data − offset")
    if show:
        raise ValueError(
            "show_data is True, but the curve leaves out the offset, which is uncertain, so the "
            "data cannot be put on its scale. Plot the whole path, without x or with offset="
        )
    return None
