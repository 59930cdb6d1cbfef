"""A floor on the noise, for noise-free rows that may determine one another.

Enough exact rows of a season, or of terms with loadings, determine all the others. Such data have
no density, and a filter that solved for the terms would magnify its own rounding at every row. So
those rows get a tiny noise in place of none. Two kinds of row are exempt, and add nothing to the
log density: a plain repeat of an earlier row, and a row whose value the prior already knows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.axes import axis_name
from pymc_gaussmarkov._inputs.vectors import unpack
from pymc_gaussmarkov._kernels.tolerances import ROUNDING
from pymc_gaussmarkov._methods.conditioner import (
    Draws,
    refuse_faults,
)
from pymc_gaussmarkov._methods.filter import Filter, as_batch, batch_like, totals_like
from pymc_gaussmarkov._support.graphs import Values, current_value, data_behind, library_of
from pymc_gaussmarkov._sweeps.expr import absolute, all_of, is_number, less, where
from pymc_gaussmarkov._sweeps.kernel import run
from pymc_gaussmarkov._sweeps.op import apply_sweep
from pymc_gaussmarkov._sweeps.sweep import Port, Sweep, carried
from pymc_gaussmarkov._terms.order import Order, repeats
from pymc_gaussmarkov._terms.ports import copy_ports
from pymc_gaussmarkov._terms.state_space import StateSpace
from pymc_gaussmarkov._terms.terms import Term, TermSum
from pymc_gaussmarkov._terms.values import Inputs, Rows, per_point, rows_of

# The floor's standard deviation, as a share of y's. At 1e-11 the filters lose their gradients'
# digits, and above 1e-8 the floor would show in the results for data that do have a density.
FLOOR = 1e-8
# A series is taken to be in smaller units once its spread is this many times less than that of all
# y. Its floor is then a millionth of its own spread. With less room, chance would lower the floor.
_ROOM = 100
# An ARIMA's smoother cannot leave out a row that has no noise at all: the direction that the row
# fixes has no weight, and is lost among the stationary start's tiny pivots. This share of sigma is
# enough noise, and more would show in the ninth digit. Below the second share, a noise that was
# stated would lose over six digits, and so counts as none.
_TO_LEAVE_OUT, _NEGLIGIBLE = 1e-6, 1e-10


def needs_floor(process: TermSum, parameters: Sequence[Values], x: Values, group: Values) -> bool:
    """Return whether noise-free rows of this process could determine one another."""
    if process.measures_series:
        return False  # each series has new variance at each x, and so only plain repeats are fixed
    if process.unrolls:
        return process.size > 1 and all(term.space.is_static for term in process.terms)
    waves = (term.copies > 1 or (term.space.is_static and term.size > 1) for term in process.terms)
    is_mixed = bool(process.loaded or process.on_other_axes)
    if not (is_mixed or any(waves)):
        return False
    if not _is_renewed(process, parameters):
        return True
    # At a tied x that term gains no variance, so the rows' difference is all due to the others.
    may_change = isinstance(x, Variable) or isinstance(group, Variable)
    return is_mixed and (may_change or bool(repeats(x, group).any()))


def _is_renewed(process: TermSum, parameters: Sequence[Values]) -> bool:
    return any(_renews_every_row(process, term, parameters) for term in process.terms)


def _renews_every_row(process: TermSum, term: Term, parameters: Sequence[Values]) -> bool:
    """Return whether the term gives each group new variance at each of its distinct x."""
    if term.levels is not None or term.name in process.loaded or term.axis:
        return False
    if term.space.is_static or term.user_defined:
        return False
    # At a known start or end, a row has only the variance of the terms that are regressed.
    has_others = process.is_shared or process.on_other_axes
    scales = ("sigma", "eta", "sigma0", "sigma1") if has_others else ("sigma", "eta")
    return not any(_may_be_zero(parameters[s.position]) for s in term.slots if s.name in scales)


def _may_be_zero(scale: Values) -> bool:
    """Return whether a scale has a zero, or can be given one by ``pm.set_data``."""
    if not isinstance(scale, Variable):
        return not scale.all()
    known = current_value(scale)
    return known is not None and (not known.all() or bool(data_behind([scale])))


def _spreads(y: Values, counts: Values, total: Callable[[Values], Values]) -> tuple[Values, Values]:
    """Return the variance and the mean square of y, over the rows that count for each ``total``.

    Where y is constant, its mean square stands in for its variance. Where it is zero, that is inf.
    """
    xp = library_of(y, counts)
    count, y = xp.maximum(total(1.0 * counts), 1), xp.where(counts, y, 0.0)
    size, variance = total(y**2) / count, total(counts * (y - total(y) / count) ** 2) / count
    return xp.where(variance > ROUNDING**2 * size, variance, xp.where(size > 0, size, np.inf)), size


def _floor_from(variance: Values, size: Values) -> Values:
    xp = library_of(variance)
    rounding = np.finfo(float).eps ** 2 * size  # of y itself
    return FLOOR**2 * xp.where(variance < np.inf, variance, 1.0) + rounding


def _totals_by(keys: Values, count: int) -> Callable[[Values], Values]:
    """Return a function that gives each entry of ``(batch, *keys.shape)`` the total of its key."""

    def total(values: Values) -> Values:
        if library_of(values, keys) is pt:
            values = pt.as_tensor(values)
            return pt.zeros((values.type.shape[0] or values.shape[0], count))[:, keys].inc(values)[
                :, keys
            ]
        return np.array([np.bincount(keys.ravel(), line.ravel())[keys] for line in values])

    return total


def floor_variances(
    process: TermSum, inputs: Inputs, x: Values, group: Values, y: Values
) -> Values:
    """Return the floor at each row of y, ``(batch, rows)``.

    A group, or those of its rows that read one column of a loading, may be a series in smaller
    units. A row takes the lowest floor of any such series that it is in.
    """
    xp = pt if inputs.is_symbolic else np
    seen, group = ~xp.isnan(y), (group + xp.zeros_like(x).astype("int64")) % process.groups
    variance, size = _spreads(y, seen, lambda values: values.sum(axis=1, keepdims=True))
    series: list[tuple[Values, Values, int]] = [(np.ones((1, 1), bool), np.zeros(1, np.int64), 1)]
    for term in {term.name: term for term in process.terms if term.name in process.loaded}.values():
        columns = _loading_columns(inputs, term.name or "", x)
        width = term.width or 1
        weights, positions = unpack(columns) if term.is_packed else (columns, [np.arange(width)])
        series.append((weights.any(axis=0), positions[0], width))
    for reads, positions, width in series:
        total = _totals_by(group[:, None] * width + positions, process.groups * width)
        counts = seen[..., None] & reads
        spreads = _spreads(y[..., None], counts, total)
        lowest, its_size = (xp.where(counts, values, np.inf).min(axis=-1) for values in spreads)
        is_smaller = _ROOM**2 * lowest < variance
        variance = xp.where(is_smaller, _ROOM**2 * lowest, variance)
        size = xp.where(is_smaller, its_size, size)
    return _floor_from(variance, size)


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
    loading = inputs.columns[name][None] if inputs.is_symbolic else inputs.columns[name]
    loading = loading[:, None] + 0 * x if loading.ndim == 1 else loading
    return loading[..., None] if loading.ndim == 2 else loading


def _prior_variance(
    process: TermSum, terms: Iterable[Term], inputs: Inputs, x: Values, group: Values
) -> Values:
    """Return roughly the terms' prior variance at each row, ``(draws or 1, rows)``.

    It is zero exactly where theirs is. An ARIMA has that of one innovation.
    """
    total = np.zeros((1, 1))
    for term in terms:
        along = (
            x if term.axis is None else _loading_columns(inputs, axis_name(term.axis), x)[0, :, 0]
        )
        ports = copy_ports([term], inputs, np.nan * x, along, term.series(group))
        variances = _run(_prior_variance_sweep(term.space), ports, inputs)
        draws = 1 if inputs.is_symbolic else -1
        variance = variances.reshape((draws, term.copies, x.shape[0])).sum(axis=1)
        if term.name in process.loaded:
            columns = _loading_columns(inputs, term.name, x)
            weights = columns[..., ::2] if term.is_packed else columns
            variance = variance * (weights**2).sum(axis=-1)
        total = total + variance
    return total


def _floor_at_rows(process: TermSum, inputs: Inputs, x: Values, group: Values, y: Values) -> Values:
    """Return the floor at the rows that others may determine, and zero at the rest."""
    is_needed = _prior_variance(process, process.terms, inputs, x, group) > 0
    if _is_renewed(process, inputs.parameters):  # then only a row at the same x can
        order = Order(x, group)
        follows = order.x <= order.x_previous
        leads = library_of(follows).concatenate([follows[1:], np.zeros(1, bool)])
        is_needed = is_needed & order.unsort(follows | leads)
    floor = is_needed * floor_variances(process, inputs, x, group, y)
    return disconnected_grad(floor) if inputs.is_symbolic else floor


def _by_place_and_loadings(process: TermSum, inputs: Inputs, x: Values, group: Values) -> Order:
    """Sort the rows so that plain repeats are neighbours, and have equal keys as their x."""
    order = Order(x, group)
    names = sorted([*process.loaded, *map(axis_name, inputs.axes)])
    if not names:
        return order
    key, xp = 0.0, pt if inputs.is_symbolic else np
    for i, name in enumerate(names):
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
    process: TermSum, inputs: Inputs, x: Values, group: Values, y: Values, floor: Values
) -> Raised:
    """Give the floor to the noise-free rows, and hide their plain repeats. y has one batch dim."""
    xp = pt if inputs.is_symbolic else np
    noise, offset = (
        pt.atleast_2d(values) if inputs.is_symbolic else per_point(values)
        for values in (inputs.noise, inputs.offset)
    )
    is_exact = (noise >= 0) & (noise <= 0)
    noise = xp.where(is_exact, floor, noise)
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
    filter_for: Callable[[Inputs], Filter],
    process: TermSum,
    inputs: Inputs,
    y: TensorVariable,
    *,
    expects_zeros: bool,
) -> TensorVariable:
    """Return the log density of y with the floor applied. The noise must be a variance.

    The exempt rows are looked for only if the model ``expects_zeros``, so that ordinary noise,
    which is zero only where it underflows, does not pay for that.
    """
    if not expects_zeros:
        floor = disconnected_grad(_floor_from(*_spreads(y, ~pt.isnan(y), pt.sum)))
        noise = pt.switch(pt.eq(inputs.noise, 0), floor, inputs.noise)
        return filter_for(inputs.but(noise=noise)).logp(y)
    rows = (process, inputs, *rows_of(inputs), as_batch(y))
    noise, rest, clashes = _raise_to_floor(*rows, _floor_at_rows(*rows))
    # A batch has one noise for all its members.
    total = filter_for(inputs.but(noise=noise.min(axis=0))).logp(batch_like(rest, y))
    if not isinstance(clashes, Variable):
        return total
    return pt.switch(totals_like(clashes.sum(axis=-1), y) > 0, -np.inf, total)


def without_negligible_noise(process: TermSum, rows: Rows, draws: Draws) -> Draws:
    """Return the draws with zero for a noise that is too small to leave out an ARIMA's row by."""
    if not (arimas := [term for term in process.terms if term.clock and not term.has_series]):
        return draws
    noise = per_point(draws.inputs.noise)
    is_negligible = noise < _NEGLIGIBLE**2 * _prior_variance(process, arimas, draws.inputs, *rows)
    return draws.but(noise=noise * ~is_negligible) if (is_negligible & (noise > 0)).any() else draws


def floored_draws(process: TermSum, rows: Rows, draws: Draws, *, leaves_out: bool) -> Draws:
    """Return the draws with the floor applied, or the same object if they need none."""
    if not draws.exact().any():
        return draws
    inputs, floors = draws.inputs, []
    if needs_floor(process, inputs.parameters, *rows):
        floors.append(_floor_at_rows(process, inputs, rows.x, rows.group, draws.y))
    if leaves_out and (renewing := [term for term in process.terms if term.renews]):
        floors.append(_TO_LEAVE_OUT**2 * _prior_variance(process, renewing, inputs, *rows))
    if not floors:
        return draws
    noise, y, clashes = _raise_to_floor(process, inputs, rows.x, rows.group, draws.y, sum(floors))
    refuse_faults(draws, False, clashes)
    return draws.but(noise=noise)._replace(y=y)


def least_variance(process: TermSum, rows: Rows, draws: Draws) -> np.ndarray:
    """Return, for each of some floored draws, a variance of f below which all is the floor's."""
    if process.loaded:  # a loading may put a term in any other unit
        return np.zeros((1, 1))
    floor = floor_variances(process, draws.inputs, rows.x, rows.group, draws.y).min()
    return 2 * floor * draws.exact().any(axis=1, keepdims=True)
