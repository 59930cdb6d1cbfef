"""What a helper was asked. A query is never changed once it is made."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._distributions.component import (
    Component,
    choose_component,
    is_common,
    new_axes,
    refuse_mixed_slopes,
)
from pymc_gaussmarkov._distributions.validity.periods import warn_between_steps
from pymc_gaussmarkov._distributions.validity.steps import require_whole_steps
from pymc_gaussmarkov._inputs.at_points import missing_at_points
from pymc_gaussmarkov._inputs.noise import require_non_negative
from pymc_gaussmarkov._inputs.points import Points
from pymc_gaussmarkov._inputs.terms import read_derivative, read_loadings
from pymc_gaussmarkov._posterior.choose.points import (
    Targets,
    by_series,
    choose_points,
    coefficient_points,
    distinct_points,
    with_axes,
)
from pymc_gaussmarkov._posterior.choose.series import by_level, series_of
from pymc_gaussmarkov._posterior.choose.tables import at_table, takes_table
from pymc_gaussmarkov._posterior.choose.values import ValueReader
from pymc_gaussmarkov._posterior.read.fitted import Fitted
from pymc_gaussmarkov._support.graphs import current_value
from pymc_gaussmarkov._terms.values import loading_name

GIVEN = ("all", "others", "past", "so_far")


class Observation(NamedTuple):
    """What a new observation adds to f.

    It holds the user's values, or tensors once they are read.
    """

    offset: Any = None
    noise_sigma: Any = None


@dataclass(frozen=True, eq=False)
class Query:
    fitted: Fitted
    targets: Targets
    given: str
    component: Component
    is_common: bool  # it is the same for all groups
    derivative: bool
    loadings: Mapping[
        str, Any
    ]  # at the points: of the component, or all if there is an observation
    observation: Observation | None  # its noise_sigma is None where the variable's own noise serves
    drawn: Mapping[Any, xr.DataArray]  # the draws of tensors that are not the model's
    inherited: tuple[str, ...]  # the variable's own inputs that serve at the points
    seed: np.random.SeedSequence
    chosen: np.ndarray | None = None  # the points that are wanted, if not all

    @property
    def size(self) -> int:
        return self.targets.rows.size if self.chosen is None else len(self.chosen)

    def only(self, index: np.ndarray) -> Query:
        """Return the query for only some of its points."""
        return replace(self, chosen=index if self.chosen is None else self.chosen[index])

    def without_observation(self) -> Query:
        return replace(self, observation=None)


def ask(
    fitted: Fitted,
    x: Any = None,
    *,
    group: Any = None,
    levels: Any = None,
    component: Any = None,
    loaded: Any = False,
    derivative: Any = 0,
    given: str = "all",
    loadings: Any = None,
    axes: Any = None,
    demean: Any = False,
    observation: Observation | None = None,
    random_seed: Any = 0,
    always_crossed: bool = False,
) -> Query:
    """Check a helper's arguments, and return them as a query.

    ``x`` may also be ``Targets`` that are chosen already.
    """
    if given not in GIVEN:
        raise ValueError(f"given is {given!r}; pass one of {GIVEN}")
    if given != "all" and x is None and loadings is not None:
        raise ValueError(f"given={given!r} without x is about the rows; leave out loadings")
    if given == "so_far":
        fitted.require_observed("given='so_far'")
    known = {} if fitted.spec.design is None or x is None else fitted.spec.design.constant_loadings
    if takes_table(fitted, x, group=group, levels=levels, axes=axes):
        fitted, x, known, offset = at_table(fitted, x)
        if observation is not None and observation.offset is None:
            observation = observation._replace(offset=offset)
    spec, inputs = fitted.spec, fitted.inputs
    asked = choose_component(spec, inputs, component, loaded, demean)
    axes = new_axes(axes, spec, has_x=x is not None)
    if derivative:  # which no mean changes
        asked = asked._replace(means={}, level=None)
        refuse_mixed_slopes(asked, spec)
    if asked.means and given != "all":
        raise ValueError(f"given={given!r} differs by row, and a mean is of all; pass demean=False")
    has_points = (x.rows.axes or x.are_rows) if isinstance(x, Targets) else asked.axis in axes
    axis = None if has_points or (x is None and levels is None) else asked.axis
    if axis is not None:
        cause = f"x is the axis of {axis!r}"
        _refuse_beside(cause, given, observation, f", or pass axes={{{axis!r}: ...}} too")
        observation = None
    if asked.coefficients is not None:
        cause = f"component={asked.coefficients!r} gives coefficients"
        _refuse_beside(cause, given, observation, ", or pass loaded=True for what they add to f")
        observation = None
    if asked.crossed:
        cause = f"component={asked.crossed[0]!r} gives several series"
        _refuse_beside(cause, "all", observation, ", or pass loaded=True for what they add to f")
        x, observation = distinct_points(fitted) if x is None and group is None else x, None
    if levels is not None:
        if group is not None:
            raise ValueError("levels was given, but so was group; leave one out")
        _refuse_beside("levels gives paths that several groups share", "all", observation)
        x, observation = distinct_points(fitted.along(axis)) if x is None else x, None
    needs_all = asked.is_whole or observation is not None
    new = read_loadings(
        loadings, spec.process.names, None if needs_all or asked.loaded else component
    )
    if needs_all or asked.loaded:
        new = {**known, **new}
    count = (
        x.rows.size if isinstance(x, Targets) else np.size(x.values if isinstance(x, Points) else x)
    )
    series = None if levels is None else series_of(fitted, asked, new, count)
    common = is_common(asked, spec, fitted.panel, new, count, fitted.model)
    if asked.coefficients is not None:
        targets = coefficient_points(fitted, asked.coefficients, group, crossed=not common)
    elif isinstance(x, Targets):
        targets = x
    else:
        targets = choose_points(fitted.along(axis), x, group, crossed=always_crossed or not common)
    if series is not None:
        targets = by_level(fitted, targets, series, levels)
    if not targets.are_rows:
        _require_time_order(fitted, given)
        names = spec.process.names if needs_all else asked.names
        targets = with_axes(fitted, targets, axes, names, axis and asked.names)
        require_whole_steps(spec, fitted.rows.extended(targets.rows))
        warn_between_steps(spec, names, fitted.rows.x, targets.rows.x)

    if not (targets.are_rows or asked.crossed):
        whole = asked._replace(names=frozenset(spec.process.names), loaded=True)
        asked = asked._replace(
            crossed=(whole if needs_all else asked).at_new_points(spec, new).crossed
        )
    reader, inherited = ValueReader(fitted, targets, asked.series(spec)), []
    at_points = {name: pt.constant(unit) for name, unit in asked.unit_loadings(spec).items()}
    if asked.crossed:
        targets = by_series(fitted, targets, asked.crossed[0])
    for name in {**inputs.loadings, **new}:
        if name in at_points or not (
            needs_all or (name in asked.names and (asked.loaded or name in new))
        ):
            continue
        if name in new:
            labels = spec.vectors.get(name)
            at_points[name] = reader.read(new[name], loading_name(name), labels)
        else:
            argument = f"loadings={{{name!r}: ...}}"
            what = f"per-row loading of {name!r}"
            at_points[name] = reader.inherit(inputs.loadings[name], what, argument)
            inherited.append(loading_name(name))
    if observation is not None:
        offset, noise_sigma = observation
        if offset is None:
            offset = reader.inherit(inputs.offset, "per-row offset", "offset=")
            inherited.append("offset")
        else:
            offset = reader.read(offset, "offset")
        if noise_sigma is None and not targets.are_rows and fitted.noise_by_series is not None:
            noise_sigma = _noise_at_points(fitted, at_points[spec.series[0]])
        elif noise_sigma is None:
            what = "noise_cov" if fitted.spec.correlated else "per-row noise"
            reader.inherit(inputs.noise, what, "noise_sigma=")
            inherited.append("noise")
        else:
            noise_sigma = reader.read(noise_sigma, "noise_sigma")
            require_non_negative(noise_sigma, "noise_sigma")
        observation = Observation(offset, noise_sigma)
    return Query(
        fitted=fitted,
        targets=targets,
        given=given,
        component=asked,
        is_common=common,
        derivative=read_derivative(derivative),
        loadings=at_points,
        observation=observation,
        drawn=reader.drawn,
        inherited=tuple(inherited),
        seed=seed_sequence(random_seed, fitted.name),
    )


def _require_time_order(fitted: Fitted, given: str) -> None:
    """Raise unless new points can be given these rows."""
    if given == "others":
        raise ValueError(
            "given='others' is about the variable's own rows; leave out x and levels, and pass "
            "loaded=True with a component that is several series"
        )
    if given != "all" and (fitted.moving or fitted.spec.correlated):
        cause = "has a noise_cov" if fitted.spec.correlated else "has a random x"
        raise ValueError(
            f"given={given!r} serves only the rows of {fitted.name!r}, which {cause}; add the "
            "points to the data as rows without a y"
        )
    if given != "all":
        fitted.require_observed(f"given={given!r} at new points")


def _noise_at_points(fitted: Fitted, loading: TensorVariable) -> TensorVariable:
    """Return the noise of the one series that each point reads."""
    known = current_value(loading)
    if known is None or not (np.isin(known, (0, 1)).all() and np.all(known.sum(axis=-1) == 1)):
        raise missing_at_points(fitted.name, "noise for each series", "noise_sigma=")
    return (loading * fitted.noise_by_series).sum(axis=-1)


def _refuse_beside(cause: str, given: str, observation: Observation | None, fix: str = "") -> None:
    wanted = {"given": given != "all"}
    wanted |= {key: v is not None for key, v in (observation or Observation())._asdict().items()}
    for argument in (key for key, is_given in wanted.items() if is_given):
        raise ValueError(f"{argument} is about rows or points, and {cause}; leave it out{fix}")


def seed_sequence(random_seed: Any, name: str) -> np.random.SeedSequence:
    if isinstance(random_seed, np.random.Generator | np.random.RandomState):
        random_seed = np.frombuffer(random_seed.bytes(16), dtype=np.uint32)
    try:
        # The key keeps a variable's numbers apart from all others drawn with the same seed.
        return np.random.SeedSequence(random_seed, spawn_key=tuple(f"{name}_latent".encode()))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"random_seed is {random_seed!r}; pass a non-negative integer or a NumPy Generator"
        ) from error
