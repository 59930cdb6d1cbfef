"""The one place that gives a model its filter and its conditioner."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.lacking import require_missing
from pymc_gaussmarkov._inputs.vectors import unpack
from pymc_gaussmarkov._methods.autoregression import VarFilter, is_plain_var
from pymc_gaussmarkov._methods.conditioner import (
    Ahead,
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
from pymc_gaussmarkov._methods.floor import Floored, floored_logp, needs_floor
from pymc_gaussmarkov._methods.gains import Windows
from pymc_gaussmarkov._methods.padded.conditioning import Padded
from pymc_gaussmarkov._methods.padded.logp import PaddedFilter, PaddedRoot
from pymc_gaussmarkov._methods.padded.padding import Padding, for_these_rows
from pymc_gaussmarkov._methods.reflected import ReflectedFilter, can_reflect
from pymc_gaussmarkov._methods.regression.conditioning import Regressed, RegressedAlone
from pymc_gaussmarkov._methods.regression.design import rows_of
from pymc_gaussmarkov._methods.regression.latent import StagedRoot, Summary
from pymc_gaussmarkov._methods.regression.logp import RegressedFilter
from pymc_gaussmarkov._methods.regression.split import Split
from pymc_gaussmarkov._methods.root import Root
from pymc_gaussmarkov._methods.routes import (
    DataFacts,
    Route,
    choose_route,
    colouring_split,
    needs_fixed_rows,
)
from pymc_gaussmarkov._methods.sequential import (
    has_innovations,
    sequential_filter,
    sequential_root,
    whitener,
)
from pymc_gaussmarkov._support.graphs import (
    current_shape,
    current_value,
    equals,
    is_known,
    typical_values,
)
from pymc_gaussmarkov._terms.spec import Spec
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Inputs

# Where many rows determine the same few terms, a smaller noise would let the filter's own rounding
# pass for information. A larger one would show in the promised 1e-8.
_ROUNDING_OF_A_SUM = 1e-10

_unchanged = CheckAndRaise(
    ValueError,
    "x, group or a loading's labels have changed since this function of a variable with shared "
    "terms was compiled; compile it again, as pm.sample does by itself",
)


def data_facts(spec: Spec, inputs: Inputs, obstacle: str | None = None) -> DataFacts:
    """Return the facts that choose a route, as the tensors now stand."""
    x, group = current_value(inputs.x), current_value(inputs.group)
    rows = current_shape(inputs.x)[0] or 1
    group = None if group is None else np.broadcast_to(group, rows) if not group.ndim else group
    is_floored = not spec.correlated and needs_floor(
        spec.process, inputs.parameters, *rows_of(inputs)
    )
    return DataFacts(
        rows,
        x,
        group if isinstance(inputs.group, Constant) else inputs.group,
        group,
        obstacle or (None if is_floored else spec.obstacle),
        noisy=_is_noisy(spec, inputs),
        changeable=not (isinstance(inputs.x, Constant) and isinstance(inputs.group, Constant)),
    )


def _is_noisy(spec: Spec, inputs: Inputs) -> bool:
    noise = current_value(inputs.noise)
    return noise is None or bool(np.all(noise.diagonal() if spec.correlated else noise))


def filter_for(spec: Spec, inputs: Inputs, obstacle: str | None = None) -> Filter:
    """Return the cheapest filter. It takes only the diagonal of a ``noise_cov``.

    An ``obstacle`` is a reason why no term can be regressed, and so gives a sequential filter.
    """
    return _filter(spec.process, spec.with_own_variance(inputs), data_facts(spec, inputs, obstacle))


def route_for(process: TermSum, facts: DataFacts) -> Route:
    """Return the route that a variable's log density takes, raising if it is too large for all."""
    route = choose_route(*(padded := padded_facts(process, facts)))
    if facts.obstacle is None and can_reflect(process):
        return route._replace(seconds=1e-9 * padded[1].rows * (200 + 2 * process.size**2))
    if is_plain_var(process, facts):
        return route._replace(seconds=1e-9 * facts.rows * (200 + 2 * process.size**2) * facts.noisy)
    return route


def padded_facts(process: TermSum, facts: DataFacts) -> tuple[TermSum, DataFacts]:
    """Return the process and the facts that the methods see once any ARIMA has its fillers."""
    if not process.has_lags or facts.x is None or facts.known_group is None:
        return process, facts
    padding = Padding(process, facts.x, facts.known_group)
    group = padding.group
    if isinstance(facts.group, Variable):
        group = pt.concatenate([group[: padding.count], facts.group])
    more = facts._replace(rows=len(padding.x), x=padding.x, group=group, known_group=padding.group)
    return padding.process, more


def _filter(process: TermSum, inputs: Inputs, facts: DataFacts) -> Filter:
    if is_plain_var(process, facts):
        return VarFilter(process, inputs)
    if not process.has_lags:
        return _routed_filter(process, inputs, facts)
    if facts.obstacle is None and can_reflect(process):
        return ReflectedFilter(process, inputs)
    padding, (longer, facts) = Padding.of(process, inputs), padded_facts(process, facts)
    return PaddedFilter(padding, _routed_filter(longer, padding.inputs(inputs), facts))


def _routed_filter(process: TermSum, inputs: Inputs, facts: DataFacts) -> Filter:
    if not (split := choose_route(process, facts).split).regressed:
        return sequential_filter(process, inputs)
    return RegressedFilter(
        process, split, _held_rows(process, split, inputs, facts), noisy=facts.noisy
    )


def filtered_logp(
    spec: Spec, inputs: Inputs, y: TensorVariable, obstacle: str | None
) -> TensorVariable:
    """Return the log density of y under independent noise, which may be zero."""
    process, facts = spec.process, data_facts(spec, inputs, obstacle)

    def logp(inputs: Inputs, y: TensorVariable) -> TensorVariable:
        return _filter(process, inputs, facts).logp(y)

    variances, is_fixed = spec.with_variance(inputs), isinstance(inputs.noise, Constant)
    if (is_fixed and facts.noisy) or not needs_floor(process, inputs.parameters, *rows_of(inputs)):
        return logp(variances, y)
    expects_zeros = not facts.noisy or not (spec.noisy or is_known(inputs.noise))
    return floored_logp(logp, process, variances, y, expects_zeros=expects_zeros)


def _held_rows(process: TermSum, split: Split, inputs: Inputs, facts: DataFacts) -> Inputs:
    """Return the inputs with x and group as constants, if the split needs that.

    The offset then raises if they change.
    """
    names = {process.terms[i].name for i in split.regressed if process.terms[i].is_packed}
    labels = [unpack(own)[1] for k, own in inputs.loadings.items() if k in names and own.owner]
    if not ((facts.changeable or labels) and needs_fixed_rows(process, split)):
        return inputs
    group = facts.known_group if inputs.group.ndim else current_value(inputs.group)
    same = equals(inputs.x, facts.x) & equals(inputs.group, group)  # type: ignore[arg-type]
    for own in labels:
        same &= equals(own, typical_values([own])[0])  # type: ignore[index]
    offset = inputs.offset + _unchanged(pt.switch(same, 0.0, np.nan), same)  # JAX gets the NaN
    return inputs.but(x=pt.constant(facts.x), group=pt.constant(group), offset=offset)


def root_for(
    spec: Spec, inputs: Inputs, split: Split | None, summary: Summary | None = None
) -> Root:
    """Return the root of a latent path.

    Without a split, it is the one that maps normals to the path most quickly.
    """
    if spec.process.has_lags:
        return PaddedRoot(spec.process, inputs)
    process, facts = spec.process, data_facts(spec, inputs)
    split = colouring_split(process, facts) if split is None else split
    if not split.regressed:
        return sequential_root(process, inputs)
    return StagedRoot(process, split, _held_rows(process, split, inputs, facts), summary)


def conditioner(
    spec: Spec,
    rows: Rows,
    new: Rows | None,
    *,
    plain: bool,
    moving: bool = False,
    by_group: bool = False,
    stored: bool = False,
    read: Sequence[int] | None = None,
) -> Conditioner:
    """Return the cheapest conditioner.

    ``plain`` says that no readout has a loading or a derivative.

    With ``moving``, x differs between draws, and ``rows`` has that of any one of them.
    ``stored`` is as for :func:`as_draws`. ``read`` has the only terms that any readout counts.
    """
    process = for_these_rows(spec.process, rows.extended(new))
    padding = Padding(process, *rows, new)
    x, group, noisy = None if moving else padding.x, padding.group, spec.noise is not None or stored
    obstacle = spec.obstacle if spec.correlated else None  # any other is met draw by draw
    facts = DataFacts(len(group), x, group, group, obstacle, noisy, apart=False, by_group=by_group)
    points = group if new is None else new.group
    split = choose_route(padding.process, facts._replace(points=points)).split
    kind = whitener(process, plain=plain)
    static = {i for i in split.regressed if padding.process.terms[i].space.is_static}
    regressed = RegressedAlone if read is not None and static.issuperset(read) else Regressed
    make: Callable[..., Conditioner] = partial(regressed, split=split) if split.regressed else kind
    make = partial(Correlated, kind=kind) if spec.correlated else make
    make = partial(Padded, make=make) if process.has_lags else make
    make = make if spec.correlated else partial(Floored, make=make)
    return Moving(process, rows, new, make) if moving else make(process, rows, new)


def as_draws(spec: Spec, inputs: Inputs, y: np.ndarray, *, stored: bool) -> Draws:
    """Return the inputs and y as draws.

    A path ``stored`` in a trace is known only to rounding, which counts as its noise.

    Otherwise two x that differ by rounding would seem to fix the path's slope.
    """
    require_missing(spec.rows_lacking(), y)
    inputs = spec.with_variance(inputs)
    if not stored or spec.noise is not None:
        return Draws(inputs, y)
    # Where a path crosses zero, its rounding is still that of the values that were added up.
    size, group = np.nan_to_num(np.abs(y)), np.broadcast_to(inputs.group[0], y.shape[1:])
    usual = sum_by_group(size, group, group) / np.bincount(group)[group]
    share = np.finfo(float).eps if has_innovations(spec.process) else _ROUNDING_OF_A_SUM
    return Draws(inputs.but(noise=(share * np.maximum(size, usual)) ** 2), y)


class Moving(Conditioner):
    """A conditioner for an x that depends on random variables, so that each draw has rows of its
    own.
    """

    threaded = False

    def __init__(
        self, process: TermSum, rows: Rows, new: Rows | None, make: Callable[..., Conditioner]
    ) -> None:
        super().__init__(process, rows, new)
        self.make, self.example = make, make(process, rows, new)
        self.numbers_per_draw = self.example.numbers_per_draw
        self.takes_any_readout = self.example.takes_any_readout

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

    def jumps(self, draws: Draws) -> np.ndarray:
        return np.concatenate([own.jumps(draw) for _, own, draw in self._each(draws)], axis=1)

    def ahead(self, draws: Draws, windows: Windows) -> Ahead:
        raise ValueError(
            "x depends on random variables, so which rows come after a cutoff differs between "
            "draws; fix those variables with pm.do, or refit at each cutoff"
        )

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
