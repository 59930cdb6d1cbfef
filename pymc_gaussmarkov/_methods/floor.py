"""A floor on the noise, for noise-free rows that may determine one another.

Enough exact rows of a season, or of terms with loadings, determine all the others. Such data have
no density, and a filter that solved for the terms would magnify its own rounding at every row. So
those rows get a tiny noise in place of none. Two kinds of row are exempt, and add nothing to the
log density: a plain repeat of an earlier row, and a row whose value the prior already knows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._kernels.tolerances import ROUNDING
from pymc_gaussmarkov._methods.conditioner import (
    Ahead,
    Conditioner,
    Draws,
    HeldOut,
    Moments,
    Readout,
    Rows,
    per_point,
    refuse_faults,
)
from pymc_gaussmarkov._methods.filter import as_batch, batch_like, totals_like
from pymc_gaussmarkov._methods.gains import Windows
from pymc_gaussmarkov._methods.leaving_out import mend
from pymc_gaussmarkov._methods.regression.design import rows_of
from pymc_gaussmarkov._support.graphs import Values, current_value, data_behind, library_of
from pymc_gaussmarkov._sweeps.expr import absolute, all_of, is_number, less, where
from pymc_gaussmarkov._sweeps.kernel import run
from pymc_gaussmarkov._sweeps.op import apply_sweep
from pymc_gaussmarkov._sweeps.sweep import Port, Sweep, carried
from pymc_gaussmarkov._terms.order import Order, repeats
from pymc_gaussmarkov._terms.ports import copy_ports
from pymc_gaussmarkov._terms.state_space import StateSpace
from pymc_gaussmarkov._terms.terms import Term, TermSum
from pymc_gaussmarkov._terms.values import Inputs

# The floor's standard deviation, as a share of y's. At 1e-11 the filters lose their gradients'
# digits, and above 1e-8 the floor would show in the results for data that do have a density.
FLOOR = 1e-8


def needs_floor(process: TermSum, parameters: Sequence[Values], x: Values, group: Values) -> bool:
    """Return whether noise-free rows of this process could determine one another."""
    if process.measures_series:
        return False  # each series has new variance at each x, and so only plain repeats are fixed
    if process.unrolls:
        return process.size > 1 and all(term.space.is_static for term in process.terms)
    waves = (term.copies > 1 or (term.space.is_static and term.size > 1) for term in process.terms)
    if not (process.loaded or any(waves)):
        return False
    if not any(_renews_every_row(process, term, parameters) for term in process.terms):
        return True
    # At a tied x that term gains no variance, so the rows' difference is all due to the loadings.
    may_change = isinstance(x, Variable) or isinstance(group, Variable)
    return bool(process.loaded) and (may_change or bool(repeats(x, group).any()))


def _renews_every_row(process: TermSum, term: Term, parameters: Sequence[Values]) -> bool:
    """Return whether the term gives each group new variance at each of its distinct x."""
    if term.levels is not None or term.name in process.loaded:
        return False
    if term.space.is_static or term.user_defined:
        return False
    # At a known start or end, a row has only the variance of the terms that it shares.
    scales = ("sigma", "eta", "sigma0", "sigma1") if process.is_shared else ("sigma", "eta")
    return not any(_may_be_zero(parameters[s.position]) for s in term.slots if s.name in scales)


def _may_be_zero(scale: Values) -> bool:
    """Return whether a scale has a zero, or can be given one by ``pm.set_data``."""
    if not isinstance(scale, Variable):
        return not scale.all()
    known = current_value(scale)
    return known is not None and (not known.all() or bool(data_behind([scale])))


def floor_variance(y: Values) -> Values:
    """Return the floor for these data. If y is constant, its size stands in for its spread."""
    xp = library_of(y)
    seen = ~xp.isnan(y)
    count, y = xp.maximum(seen.sum(), 1), xp.where(seen, y, 0.0)
    size, dispersion = (y**2).sum() / count, (seen * (y - y.sum() / count) ** 2).sum() / count
    scale = xp.where(dispersion > ROUNDING**2 * size, dispersion, xp.where(size > 0, size, 1.0))
    return FLOOR**2 * scale + np.finfo(float).eps ** 2 * size  # y itself is rounded


@cache
def _repeats_sweep() -> Sweep:
    """Mark the rows that repeat the first exact value of their run, and those that contradict it.

    ``value`` is NaN in a row that is missing or has noise.
    """
    (starts,), (value,), (size,) = (Port(name).read() for name in ("starts", "value", "size"))
    has_first, first = carried(2)
    has_first, is_exact = where(starts, 0.0, has_first), is_number(value)
    is_repeat = all_of([has_first, is_exact])
    clashes = where(is_repeat, less(ROUNDING * size, absolute(value - first)), 0.0)
    carry = [where(is_exact, 1.0, has_first), where(has_first, first, where(is_exact, value, 0.0))]
    return Sweep.record({Port("marks", 2): [is_repeat, clashes]}, carry)


@lru_cache(maxsize=128)
def _prior_variance_sweep(space: StateSpace) -> Sweep:
    """Give a term's prior variance at each x."""
    (step,), _ = space.steps(np.nan, Port("x").read()[0], continues=0.0)
    outputs = {Port("variance"): [(step.G[0] * step.G[0]) @ step.w]}
    return Sweep.record(outputs, inputs=space.sizing_ports)


def _run(sweep: Sweep, ports: dict[str, Values], inputs: Inputs) -> Values:
    """Return a sweep's only output, as a tensor without a gradient or as an array."""
    (output,) = sweep.outputs
    if inputs.is_symbolic:
        return disconnected_grad(apply_sweep(sweep, ports, output.name)[0])
    return run(sweep, ports)[output.name]


def _loading_columns(inputs: Inputs, name: str, x: Values) -> Values:
    """Return a loading with the shape ``(draws or 1, rows, columns)``."""
    loading = inputs.loadings[name][None] if inputs.is_symbolic else inputs.loadings[name]
    loading = loading[:, None] + 0 * x if loading.ndim == 1 else loading
    return loading[..., None] if loading.ndim == 2 else loading


def _has_prior_variance(process: TermSum, inputs: Inputs, x: Values, group: Values) -> Values:
    """Return whether f is uncertain a priori at each row, with the shape ``(draws or 1, rows)``."""
    is_uncertain = np.zeros((1, 1), dtype=bool)
    for term in process.terms:
        ports = copy_ports([term], inputs, np.nan * x, x, term.series(group))
        variances = _run(_prior_variance_sweep(term.space), ports, inputs)
        counts = variances.reshape((-1, term.copies, x.shape[0])).sum(axis=1) > 0
        if term.name in process.loaded:
            columns = _loading_columns(inputs, term.name, x)
            counts = counts & (columns[..., ::2] if term.is_packed else columns).any(axis=-1)
        is_uncertain = is_uncertain | counts
    return is_uncertain


def _by_place_and_loadings(process: TermSum, inputs: Inputs, x: Values, group: Values) -> Order:
    """Sort the rows so that plain repeats are neighbours, and have equal keys as their x."""
    order = Order(x, group)
    if not process.loaded:
        return order
    key, xp = 0.0, pt if inputs.is_symbolic else np
    for i, name in enumerate(sorted(process.loaded)):
        columns = _loading_columns(inputs, name, x)
        # Unrelated weights on columns of unit size give different loadings different keys.
        weights = xp.sqrt(np.pi * i + np.e + xp.ones_like(columns[0, 0]).cumsum())
        size = xp.maximum(abs(columns).max(axis=1, keepdims=True), np.finfo(float).tiny)
        key = key + (columns / size * weights).sum(axis=(0, 2))
    key = disconnected_grad(key) if inputs.is_symbolic else key
    return Order(key, order.unsort(_starts_run(order).cumsum()))


def _starts_run(order: Order) -> Values:
    """Return 1 at each sorted row whose series or x differs from the previous row's, else 0."""
    return 1 - ((order.x <= order.x_previous) * np.int64(1))


class Raised(NamedTuple):
    """Rows with the floor applied. Each field has the shape ``(batch or 1, rows)``."""

    noise: Values  # variances
    y: Values  # NaN at the plain repeats
    clashes: Values  # True where a repeat differs from the row that it repeats


def _raise_to_floor(
    process: TermSum, inputs: Inputs, x: Values, group: Values, y: Values
) -> Raised:
    """Give the floor to the noise-free rows, but for the exempt ones. y has one batch dim."""
    xp = pt if inputs.is_symbolic else np
    noise, offset = (
        pt.atleast_2d(values) if inputs.is_symbolic else per_point(values)
        for values in (inputs.noise, inputs.offset)
    )
    is_exact = (noise >= 0) & (noise <= 0)
    floor = disconnected_grad(floor_variance(y)) if inputs.is_symbolic else floor_variance(y)
    noise = xp.where(is_exact & _has_prior_variance(process, inputs, x, group), floor, noise)
    if not (isinstance(x, Variable) or isinstance(group, Variable) or repeats(x, group).any()):
        return Raised(noise, y, np.zeros((1, 1), dtype=bool))
    order = _by_place_and_loadings(process, inputs, x, group)
    ports = {
        "starts": 1.0 * _starts_run(order)[None, None],
        "value": order.sort(xp.where(is_exact, y - offset, np.nan))[:, None],
        "size": order.sort(abs(y) + abs(offset))[:, None],
    }
    marks = order.unsort(_run(_repeats_sweep(), ports, inputs)) > 0
    return Raised(noise, xp.where(marks[:, 0], np.nan, y), marks[:, 1])


def floored_logp(
    logp: Callable[[Inputs, TensorVariable], TensorVariable],
    process: TermSum,
    inputs: Inputs,
    y: TensorVariable,
    *,
    expects_zeros: bool,
) -> TensorVariable:
    """Return ``logp(inputs, y)`` with the floor applied. The noise must be a variance.

    The exempt rows are looked for only if the model ``expects_zeros``, so that ordinary noise,
    which is zero only where it underflows, does not pay for that.
    """
    if not expects_zeros:
        floor = disconnected_grad(floor_variance(y))
        return logp(inputs.but(noise=pt.switch(pt.eq(inputs.noise, 0), floor, inputs.noise)), y)
    noise, rest, clashes = _raise_to_floor(process, inputs, *rows_of(inputs), as_batch(y))
    total = logp(inputs.but(noise=noise[0]), batch_like(rest, y))
    if not isinstance(clashes, Variable):
        return total
    return pt.switch(totals_like(clashes.sum(axis=-1), y) > 0, -np.inf, total)


class Floored(Conditioner):
    """A conditioner that applies the floor to the draws that need it, and calls another."""

    def __init__(
        self, process: TermSum, rows: Rows, new: Rows | None, make: Callable[..., Conditioner]
    ) -> None:
        super().__init__(process, rows, new)
        self.method = make(process, rows, new)
        self.numbers_per_draw = self.method.numbers_per_draw
        self.takes_any_readout = self.method.takes_any_readout

    @property
    def normals(self) -> int:  # type: ignore[override]
        return self.method.normals

    def numbers_in_time_order(self, windows: Windows | None) -> int:
        return self.method.numbers_in_time_order(windows)

    def _raised(self, draws: Draws) -> Draws:
        """Return the draws with the floor applied, or the same object if they need none."""
        if not (
            draws.exact().any() and needs_floor(self.process, draws.inputs.parameters, *self.rows)
        ):
            return draws
        noise, y, clashes = _raise_to_floor(self.process, draws.inputs, *self.rows, draws.y)
        refuse_faults(draws, False, clashes)
        return draws.but(noise=noise)._replace(y=y)

    def several(self, draws: Draws, readouts: Sequence[Readout]) -> list[Moments]:
        """Return the moments. Where f's variance is only that of the floor, it is zero."""
        found = self.method.several(raised := self._raised(draws), readouts)
        if raised is draws or self.process.loaded:  # a loading may put a term in any other unit
            return found
        least = 2 * floor_variance(draws.y) * draws.exact().any(axis=1, keepdims=True)
        return [
            Moments(
                mean, variance if readout.derivative else np.where(variance < least, 0.0, variance)
            )
            for (mean, variance), readout in zip(found, readouts, strict=True)
        ]

    def moments(self, draws: Draws, readout: Readout) -> Moments:
        return self.several(draws, [readout])[0]

    def mean(self, draws: Draws, readout: Readout) -> np.ndarray:
        return self.method.mean(self._raised(draws), readout)

    def held_out(self, draws: Draws, readout: Readout, given: str) -> HeldOut:
        held = self.method.held_out(raised := self._raised(draws), readout, given)
        if given != "others" or raised is draws:
            return held
        # The method saw no repeats, but a row is still given its repeat when it is left out.
        return mend(self, draws, readout, held, np.zeros(self.rows.size, dtype=bool))

    def jumps(self, draws: Draws) -> np.ndarray:
        return self.method.jumps(self._raised(draws))

    def ahead(self, draws: Draws, windows: Windows) -> Ahead:
        return self.method.ahead(self._raised(draws), windows)

    def by_group(self, draws: Draws, groups: np.ndarray) -> np.ndarray:
        return self.method.by_group(self._raised(draws), groups)

    def paths(
        self, draws: Draws, readouts: Sequence[Readout], normals: np.ndarray
    ) -> list[np.ndarray]:
        return self.method.paths(self._raised(draws), readouts, normals)
