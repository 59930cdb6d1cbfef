"""The one place that gives a model its filter and its conditioner."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from pymc_gaussmarkov._methods.conditioner import (
    Conditioner,
    Draws,
    HeldOut,
    Moments,
    Readout,
    Rows,
    sum_by_group,
)
from pymc_gaussmarkov._methods.correlated.conditioning import Correlated
from pymc_gaussmarkov._methods.filter import Filter
from pymc_gaussmarkov._methods.pooled.conditioning import Pooled
from pymc_gaussmarkov._methods.pooled.logp import PooledFilter
from pymc_gaussmarkov._methods.routes import Route, choose_route
from pymc_gaussmarkov._methods.sequential import sequential_filter, whitener
from pymc_gaussmarkov._support.graphs import current_value, is_zero
from pymc_gaussmarkov._terms.spec import Spec
from pymc_gaussmarkov._terms.terms import Traced
from pymc_gaussmarkov._terms.values import Inputs


def filter_for(spec: Spec, inputs: Inputs, obstacle: str | None = None) -> Filter:
    """Of a noise_cov, it takes the diagonal. An ``obstacle`` asks for a sequential filter."""
    process, inputs = spec.process, spec.with_own_variance(inputs)
    if process.is_shared:
        x, group = current_value(inputs.x), current_value(inputs.group)
        known = inputs.group if x is None or group is None else group
        noisy = spec.noise is not None and not is_zero(inputs.noise)
        if choose_route(process, x, known, obstacle or spec.obstacle, noisy=noisy) is Route.POOLED:
            return PooledFilter(process, inputs, x, group)  # type: ignore[arg-type]
    return sequential_filter(process, inputs)


def conditioner(
    spec: Spec, rows: Rows, new: Rows | None, *, plain: bool, moving: bool = False
) -> Conditioner:
    """``plain`` says that no readout has a loading or a derivative.

    With ``moving``, x differs between draws, and ``rows`` has that of any one of them.
    """
    process, obstacle = spec.process, spec.obstacle
    group = rows.extended(new).group
    route = choose_route(
        process, None if moving else rows.x, rows.group, obstacle, joint_groups=group
    )
    kind = whitener(process, plain=plain)
    make: Callable[..., Conditioner] = Pooled if route is Route.POOLED else kind
    if spec.correlated:
        make = partial(Correlated, kind=kind)
    return Moving(process, rows, new, make) if moving else make(process, rows, new)


def as_draws(spec: Spec, inputs: Inputs, y: np.ndarray, *, stored: bool) -> Draws:
    """A path ``stored`` in a trace is known only to rounding, which counts as its noise.

    Otherwise two x that differ by rounding would seem to fix the path's slope.
    """
    inputs = spec.with_variance(inputs)
    if not stored or spec.noise is not None:
        return Draws(inputs, y)
    # Where a path crosses zero, its rounding is still that of the values that were added up.
    size, group = np.nan_to_num(np.abs(y)), np.broadcast_to(inputs.group[0], y.shape[1:])
    usual = sum_by_group(size, group, group) / np.bincount(group)[group]
    return Draws(inputs.but(noise=(np.finfo(float).eps * np.maximum(size, usual)) ** 2), y)


class Moving(Conditioner):
    """For an x that depends on random variables: each draw has rows of its own."""

    threaded = False

    def __init__(
        self, process: Traced, rows: Rows, new: Rows | None, make: Callable[..., Conditioner]
    ) -> None:
        super().__init__(process, rows, new)
        self.make, self.example = make, make(process, rows, new)
        self.numbers_per_draw = self.example.numbers_per_draw

    @property
    def normals(self) -> int:  # type: ignore[override]
        return self.example.normals

    def _each(self, draws: Draws) -> Iterator[tuple[int, Conditioner, Draws]]:
        for i in range(draws.size):
            draw = draws.one(i)
            yield i, self.make(self.process, self.rows._replace(x=draw.inputs.x[0]), self.new), draw

    def moments(self, draws: Draws, readout: Readout) -> Moments:
        found = [own.moments(draw, readout.one(i)) for i, own, draw in self._each(draws)]
        return Moments(*np.concatenate(found, axis=1))

    def held_out(self, draws: Draws, readout: Readout, given: str) -> HeldOut:
        found = [own.held_out(draw, readout.one(i), given) for i, own, draw in self._each(draws)]
        return HeldOut(*np.concatenate(found, axis=1))

    def by_group(self, draws: Draws, groups: np.ndarray) -> np.ndarray:
        return np.concatenate([own.by_group(draw, groups) for _, own, draw in self._each(draws)])

    def paths(
        self, draws: Draws, readouts: Sequence[Readout], normals: np.ndarray
    ) -> list[np.ndarray]:
        found = [
            own.paths(draw, [readout.one(i) for readout in readouts], normals[i : i + 1])
            for i, own, draw in self._each(draws)
        ]
        return list(np.concatenate(found, axis=1))
