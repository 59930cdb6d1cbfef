"""The numbers that ``plot_path`` draws. The data and the bands are always on the same footing."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Variable

from pymc_gaussmarkov._distributions.component import choose_component
from pymc_gaussmarkov._methods.conditioner import Rows
from pymc_gaussmarkov._posterior.choose.points import Places
from pymc_gaussmarkov._posterior.choose.query import Observation, Query, ask
from pymc_gaussmarkov._posterior.condition.draws import draw_reader
from pymc_gaussmarkov._posterior.condition.predictors import PathDraws
from pymc_gaussmarkov._posterior.condition.summary import summarise
from pymc_gaussmarkov._posterior.plots.observed import Data, observed_through
from pymc_gaussmarkov._posterior.read.fitted import Fitted
from pymc_gaussmarkov._support.graphs import current_value, is_zero
from pymc_gaussmarkov._support.notices import warn

_GRID_POINTS = 300


class Wishes(NamedTuple):
    """The arguments of ``plot_path`` that hold for every panel."""

    loaded: bool
    derivative: int
    loadings: Mapping[str, Any] | None
    offset: Any
    noisy: bool
    noise_sigma: Any
    transform: Callable[[np.ndarray], Any] | None
    probs: list[float]
    num_samples: int
    show_data: bool | str | None
    random_seed: Any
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

    def apply(self, values: np.ndarray) -> np.ndarray:
        return values if self.transform is None else np.asarray(self.transform(values), dtype=float)


class Curves(NamedTuple):
    """Arrays have the points on their last axis."""

    rows: Rows
    centre: np.ndarray
    lower: np.ndarray  # one line for each probability, as has upper
    upper: np.ndarray
    samples: np.ndarray
    data: Data | None
    label: str
    names: tuple[Any, ...] | None = None  # of the points, if they are coefficients

    def of_group(self, position: int) -> Curves:
        """In the order of x."""
        here = np.flatnonzero((self.rows.group == position) & np.isfinite(self.centre))
        here = here[np.argsort(self.rows.x[here], kind="stable")]
        lines = (
            values[..., here] for values in (self.centre, self.lower, self.upper, self.samples)
        )
        data = self.data and self.data.pick(self.data.rows.group == position)
        return Curves(self.rows.pick(here), *lines, data, self.label, self.names)  # type: ignore[call-arg, arg-type]


def compute_curves(
    fitted: Fitted, places: Places, shown: np.ndarray, component: Any, wishes: Wishes, common: bool
) -> Curves:
    is_whole, own = component is None, fitted.inputs
    is_level = is_whole and not wishes.derivative
    knows_offset = places.own or wishes.offset is not None or not own.offset.ndim or wishes.noisy
    observation = None
    if is_level and knows_offset:
        observation = Observation(wishes.offset, wishes.noise_sigma if wishes.noisy else 0.0)
    asked = choose_component(fitted.spec, own, component, wishes.loaded)
    loadings = wishes.loadings if asked.loaded else None

    every = {**own.loadings, **({} if loadings is None else loadings)} if asked.loaded else {}
    needed = [value for name, value in every.items() if name in asked.names]
    if observation is not None:
        defaults = (own.offset, own.noise)
        needed += [b if a is None else a for a, b in zip(observation, defaults, strict=True)]
    gridded = places.own and not any(_varies_by_point(value, fitted) for value in needed)
    query = ask(
        fitted,
        _grid(fitted, shown, component is not None and _all_rows(fitted, component))
        if gridded
        else places,
        component=component,
        loaded=wishes.loaded,
        derivative=wishes.derivative,
        loadings=loadings,
        observation=observation,
        random_seed=wishes.random_seed,
    )
    names, rows = fitted.spec.coefficients.get(asked.coefficients or ""), query.places.rows
    if names is not None:
        rows = rows._replace(x=np.arange(rows.size) % len(names))
    if query.is_common and names is not None:
        # One group stands for all, so each panel gets all the points.
        repeated = np.tile(np.arange(rows.size), len(shown))
        query, rows = query.only(repeated), Rows(rows.x[repeated], shown.repeat(rows.size))
    else:
        query = query.only(np.flatnonzero(np.isin(rows.group, shown)))
        rows = rows.pick(query.chosen)

    # The band of probability 0 is the median, which a transform keeps, as it does not the mean.
    summary = summarise(query, [*wishes.probs, *[0.0] * bool(wishes.transform)], wishes.progressbar)
    centre = summary.mean if wishes.transform is None else wishes.apply(summary.lower[-1])
    ends = [wishes.apply(values[: len(wishes.probs)]) for values in (summary.lower, summary.upper)]
    samples = wishes.apply(_sample_paths(query, wishes.num_samples))
    data = _data(fitted, wishes, is_level=is_level, with_offset=observation is not None)
    data = data if names is None else None
    if data is not None and common:
        data = data._replace(rows=Rows(data.rows.x, np.full(data.rows.size, shown[0])))
    if data is not None and not places.own and rows.size:
        data = data.pick((data.rows.x >= rows.x.min()) & (data.rows.x <= rows.x.max()))
    label = fitted.name if is_whole else " + ".join(np.atleast_1d(component))
    if is_level and observation is None and not is_zero(own.offset):
        label += " − offset"
    label = f"slope of {label}" if wishes.derivative else label
    if wishes.transform is not None:
        name = getattr(wishes.transform, "__name__", "")
        label = f"{name}({label})" if name.isidentifier() else f"{label}, transformed"
    return Curves(rows, centre, np.minimum(*ends), np.maximum(*ends), samples, data, label, names)


def _varies_by_point(value: Any, fitted: Fitted) -> bool:
    if hasattr(value, "dims") and not isinstance(value, Variable):
        return bool(set(value.dims) - set(fitted.trace.dims))
    return bool(value.ndim if isinstance(value, Variable) else np.ndim(value))


def _all_rows(fitted: Fitted, component: Any) -> bool:
    """Whether other groups' rows bear on it directly, so that it is drawn over all of x."""
    names = np.atleast_1d(component).tolist()
    return all(t.levels is not None for t in fitted.spec.process.terms if t.name in names)


def _grid(fitted: Fitted, shown: np.ndarray, all_rows: bool) -> Places:
    """For each group, its own x and a grid between them."""
    rows, lacking = fitted.rows, fitted.spec.rows_lacking("x", "group")
    rows = rows if lacking is None else rows.pick(~lacking)
    xs = []
    for position in np.unique(shown):
        x = rows.x if all_rows else rows.x[rows.group == position]
        span = x if len(x) else rows.x
        xs.append(np.unique(np.append(x, np.linspace(span.min(), span.max(), _GRID_POINTS))))
    grid = Rows(np.concatenate(xs), np.repeat(np.unique(shown), [len(x) for x in xs]))
    return Places(grid, {"x": grid.size}, {}, own=False)


def _sample_paths(query: Query, count: int) -> np.ndarray:
    if not count or not query.size:
        return np.empty((0, query.size))
    reader, arrays = draw_reader(query)
    return PathDraws(query, reader)(0, count, query.fitted.trace.spread(arrays, count))[-1]


def _data(fitted: Fitted, wishes: Wishes, *, is_level: bool, with_offset: bool) -> Data | None:
    show, y = wishes.show_data, fitted.observed
    if not (is_level and y is not None if show is None else show):
        return None
    if y is None:
        return observed_through(fitted, show if isinstance(show, str) else None)
    if isinstance(show, str) and show != fitted.name:
        raise ValueError(
            f"show_data is {show!r}, but {fitted.name!r} has data of its own; pass True"
        )
    if with_offset or is_zero(fitted.inputs.offset):
        return Data(fitted.rows, wishes.apply(y), "data")
    if (offset := current_value(fitted.inputs.offset)) is not None:
        return Data(fitted.rows, wishes.apply(y - offset), "data − offset")
    if show:
        warn(
            "show_data is ignored: the curve leaves out the offset, which is uncertain, so the "
            "data cannot be put on its scale. Plot the whole path, without x or with offset="
        )
    return None
