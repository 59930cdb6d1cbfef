"""From one addend of a process to its terms: each one's mean, step and start, as a program."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._processes.base import (
    END,
    START,
    Factor,
    Factored,
    Factors,
    Parameter,
    Process,
    as_matrix,
    not_square,
)
from pymc_gaussmarkov._processes.custom import CustomProcess
from pymc_gaussmarkov._processes.discrete import Discrete
from pymc_gaussmarkov._processes.lags import Lags
from pymc_gaussmarkov._processes.tabled import Tabled
from pymc_gaussmarkov._processes.white_noise import WhiteNoise
from pymc_gaussmarkov._sweeps import expr
from pymc_gaussmarkov._sweeps.expr import Program, Scalar, all_of, at_most, is_constant, where
from pymc_gaussmarkov._sweeps.sweep import UNIFORM
from pymc_gaussmarkov._terms.linalg import array, choose, factorise, kronecker, scale, take, zeros
from pymc_gaussmarkov._terms.lowering import Lowering
from pymc_gaussmarkov._terms.state_space import FEATURES, GROUPED, StateSpace
from pymc_gaussmarkov._terms.terms import WHOLE, Slot, Term

# A product's transitions are unrolled, and their number is the square of its block's size.
MOST_IN_A_PRODUCT = 18

# A subclass's Q is factored in unrolled code, which grows with the cube of its states.
MOST_IN_DISCRETE_TIME = 24

# Up to this many states, an ARMA's dense transitions compile quickly and cost little.
_SHORT_ARMA = 8

# As shares of the trace of a user's covariance, which may be singular: how far rounding may take a
# variance below zero; and in discrete time, where no step is tiny, what counts as only rounding.
_SLACK, _FLOOR = 1e-10, 1e-15


class _Noise(NamedTuple):
    """The covariance G diag(w) Gᵀ."""

    G: np.ndarray
    w: np.ndarray

    def times(self, other: _Noise) -> _Noise:
        w = kronecker(self.w[None], other.w[None])[0]
        live = [not is_constant(weight, 0) for weight in w]
        return _Noise(kronecker(self.G, other.G)[:, live], w[live])

    def padded(self, width: int) -> np.ndarray:
        """Return G with w as a last row, padded with zeros to this width."""
        return np.hstack([np.vstack([self.G, self.w]), zeros(len(self.G) + 1, width - len(self.w))])


class _Motion(NamedTuple):
    """A step from x_from to x, and the state's covariance at both ends."""

    A: np.ndarray
    step: _Noise
    before: _Noise  # only for a product
    after: _Noise

    def times(self, other: _Motion) -> _Motion:
        """Return the step of a product.

        Its Q is Q₁ ⊗ P₂ + A₁ P₁ A₁ᵀ ⊗ Q₂, with P₂ after the step and P₁ before it.
        """
        if all(is_constant(weight, 0) for weight in self.step.w):
            step = self.after.times(other.step)
        else:
            moved = _Noise(self.A @ self.before.G, self.before.w)
            first, second = self.step.times(other.after), moved.times(other.step)
            step = _Noise(np.hstack([first.G, second.G]), np.concatenate([first.w, second.w]))
        before, after = self.before.times(other.before), self.after.times(other.after)
        return _Motion(kronecker(self.A, other.A), step, before, after)


def _matrix(lower: Lowering, value: Any, size: int | None = None) -> np.ndarray:
    rows = as_matrix(value)
    size = size or len(rows)
    if len(rows) != size or any(not isinstance(r, list | tuple) or len(r) != size for r in rows):
        raise not_square(lower.owner)
    return array([[lower(entry) for entry in row] for row in rows])


def _noise(lower: Lowering, value: Any, size: int, floor: float = 0.0) -> tuple[_Noise, Scalar]:
    """Return a covariance in factored form, and whether it is a valid one."""
    if not isinstance(value, Factored):
        columns, weights, valid = factorise(
            _matrix(lower, value, size), _SLACK * lower.user_defined, floor
        )
        return _Noise(columns, weights), valid
    columns = array([[lower(entry) for entry in row] for row in value.columns])
    return _Noise(columns, array([lower(weight) for weight in value.weights])), 1.0


def _in_domain(lower: Lowering, process: Process) -> list[Scalar]:
    parameters, rules = process._parameters, process._rules
    checks = [lower(rules[k].holds(v)) for k, v in parameters.items() if k in rules]
    if START in parameters:
        checks.append(at_most(lower(parameters[START]), lower(lower.x)))
    if END in parameters:
        checks.append(at_most(lower(lower.x), lower(parameters[END])))
    return checks


def _discrete_motion(
    lower: Lowering, process: Process, discrete: Discrete
) -> tuple[_Motion, Scalar]:
    """Return a step in discrete time, and whether it is valid.

    Its numbers are features, after all the others. One that is tabled gets the step of a white
    noise.
    """
    d, checks = discrete.stepping.size, _in_domain(lower, process)
    if discrete.tabled:
        moves = expr.less(lower(lower.x_from), lower(lower.x))
        variance = lower(process._parameters["sigma"] ** 2)
        step, after = (
            _Noise(array([[1.0]]), array([w])) for w in (where(moves, variance, 0.0), variance)
        )
        A = array([[where(moves, 0.0, 1.0)]])
    elif d > MOST_IN_DISCRETE_TIME:
        raise ValueError(
            f"{lower.owner} has {d} states, and the limit in discrete time is "
            f"{MOST_IN_DISCRETE_TIME}; split it into a sum, or use gm.ARMA or gm.Seasonal"
        )
    else:
        after, starts = _noise(lower, process.state_cov(lower.x), d, _FLOOR)
        features = (expr.symbol((FEATURES, i)) for i in itertools.count(len(lower.per_row)))
        A = take(features, d, d)
        G, w, valid = factorise(take(features, d, d), _SLACK, _FLOOR)
        step = _Noise(G, w)
        checks.append(where(expr.symbol("continues"), valid, starts))
    lower.keep(discrete.a, discrete.b)
    return _Motion(A, step, after, after), all_of(checks)


def jumping(term: Term) -> Term:
    """Return a stationary ARMA that needs fillers as one that crosses any gap in a single row."""
    space, stepping = term.space, term.stepping
    assert stepping is not None
    valid, mean, *_, variance = space.program(lambda k: 0.0 if k == "continues" else expr.symbol(k))
    features = (expr.symbol((FEATURES, i)) for i in itertools.count(space.features))
    A, G = take(features, d := stepping.size, d), zeros(d, d)
    G[np.triu_indices(d)] = take(features, d * (d + 1) // 2)
    steps = [
        *choose(expr.symbol("continues"), A, 0.0).flat,
        *G.flat,
        *scale(take(features, d), variance),
    ]
    program = Program.record([all_of([valid, expr.is_finite(G[0, 0])]), mean, *steps])
    count = space.features + stepping.entries
    return replace(
        term, space=replace(space, program=program, shapes=((d, d),), features=count), tabled=None
    )


def _motion(lower: Lowering, process: Process, in_product: bool) -> tuple[_Motion, Scalar]:
    """Return the step of a process whose parameters are declared, and their validity at x."""
    checks = _in_domain(lower, process)
    a, q = process.transition(lower.x_from, lower.x)
    forward = _matrix(lower, a)
    step, step_valid = _noise(lower, q, len(forward))
    after, start_valid = _noise(lower, process.state_cov(lower.x), len(forward))
    before = (
        _noise(lower, process.state_cov(lower.x_from), len(forward))[0] if in_product else after
    )
    checks.append(where(expr.symbol("continues"), step_valid, start_valid))
    return _Motion(forward, step, before, after), all_of(checks)


def picked(values: TensorVariable, index: np.ndarray) -> TensorVariable:
    if np.array_equal(index, np.arange(len(index))):
        return values
    return pt.constant(values.data[index]) if isinstance(values, Constant) else values[index]


def _in_discrete_time(factors: Factors) -> Discrete | None:
    """Return a term's single step if it is in discrete time, and otherwise None."""
    for process, _ in factors:
        if (discrete := process._discrete()) is None:
            continue
        if len(factors) == 1:
            return discrete
        raise ValueError(
            f"{process._label} is in discrete time, so it cannot be a factor of a product; add it "
            "as a term, or multiply it row by row with the distribution's loadings="
        )
    return None


def trace_term(
    factors: Factors, name: str | None, first: int, discrete: Discrete | None = None
) -> tuple[Term, list[Any]]:
    lower, motions, checks, means = Lowering(first), [], [], []
    counts = [len(copies["order"].data) if copies else 1 for _, copies in factors]
    picks = np.indices(counts).reshape(len(factors), -1)  # which copy of each factor is in ours
    for (process, copies), pick in zip(factors, picks, strict=True):
        lower.owner, lower.user_defined = process._label, process._is_user_defined
        for key, value in process._per_group.items():
            per_copy = picked(copies[key], pick) if key in copies else None
            lower.declare(
                key, value, process._rules.get(key), per_copy, of_season=process._is_season
            )
        means.append(lower(process.mean(lower.x)))
        if discrete is None:
            motion, valid = _motion(lower, process, len(factors) > 1)
        else:
            motion, valid = _discrete_motion(lower, process, discrete)
        motions.append(motion)
        checks.append(valid)

    label = " * ".join(factor.process._label for factor in factors)
    mean, size = means[0], math.prod(len(motion.A) for motion in motions)
    if len(factors) > 1:
        mean, checks = 0.0, [*checks, *(expr.apply("eq", term_mean, 0.0) for term_mean in means)]
        if size > MOST_IN_A_PRODUCT:
            raise ValueError(
                f"the product {label} has {size} states that move together, and the limit is "
                f"{MOST_IN_A_PRODUCT}; use fewer factors, or rougher ones such as Matern12"
            )
    motion, continues = reduce(_Motion.times, motions), expr.symbol("continues")
    width = max(len(motion.step.w), len(motion.after.w))
    noise = choose(continues, motion.step.padded(width), motion.after.padded(width))
    outputs = [all_of(checks), mean, *choose(continues, motion.A, 0.0).flat, *noise.flat]
    kinds = [slot.kind for slot in lower.slots]
    of_gaps = discrete.stepping.entries if discrete and not discrete.tabled else 0
    space = StateSpace(
        Program.record(outputs),
        ((size, width),),
        uniform=kinds.count(UNIFORM),
        grouped=kinds.count(GROUPED),
        features=len(lower.per_row) + of_gaps,
        discrete=discrete is not None,
    )
    term = Term(
        space,
        copies=math.prod(counts),
        slots=tuple(lower.slots),
        features=lower.features,
        name=name,
        label=label,
        user_defined=any(factor.process._is_user_defined for factor in factors),
        subtracts=any(isinstance(factor.process, CustomProcess) for factor in factors),
        jumps=bool(discrete) or any(isinstance(factor.process, WhiteNoise) for factor in factors),
    )
    return _with_steps(term, discrete) if discrete else term, lower.values


def _with_steps(term: Term, discrete: Discrete) -> Term:
    """Return a term in discrete time, whose last two slots are the tensors of a single step."""
    stepping, _, _, tabled = discrete
    scales = (slot for name in ("sigma", "sigma0") for slot in term.slots if slot.name == name)
    inputs = tuple(slot.position for slot in (*term.slots[-2:], *scales))
    term = replace(
        term, clock=discrete.clock, stepping=stepping, tabled=tabled, kernel_inputs=inputs
    )
    is_short = isinstance(tabled, Lags) and tabled.can_jump and stepping.size <= _SHORT_ARMA
    return jumping(term) if is_short else term


def with_slots(term: Term, first: int, by_group: Sequence[str]) -> Term:
    """Return the term with more slots, for tensors of any shape that its program does not read.

    ``by_group`` has an entry for each, as a :class:`Tabled` does.
    """
    more = (
        Slot(name, term.label, WHOLE, position, has_groups=bool(name))
        for position, name in enumerate(by_group, first + len(term.slots))
    )
    return replace(term, slots=(*term.slots, *more))


class _StandIn(WhiteNoise):
    """The program of a tabled term, which only checks that x is not before x0."""

    x0: Parameter = None


def _trace_tabled(
    process: Process, tabled: Tabled, tensors: list[TensorVariable], first: int
) -> tuple[Term, list[Any]]:
    stand_in = _StandIn(sigma=1.0, x0=getattr(process, START, None))
    term, values = trace_term((Factor(stand_in),), process.name, first)
    inputs = tuple(first + len(values) + i for i in range(len(tensors)))
    term = replace(
        term,
        slots=tuple(slot._replace(owner=process._label) for slot in term.slots),
        label=process._label,
        width=tabled.series,
        columns=tuple(range(tabled.series)),
        centre=inputs[-1] if tabled.series else None,
        jumps=tabled.clock is not None,
        clock=tabled.clock,
        tabled=tabled,
        kernel_inputs=inputs,
    )
    return with_slots(term, first, tabled.by_group or [""] * len(tensors)), [*values, *tensors]


def trace_addend(
    process: Process, first: int, series: Sequence[Any] = ()
) -> list[tuple[Term, list[Any]]]:
    """Return an addend's terms, each with its values. ``series`` labels its series, if any."""
    if by_kernel := process._tabled(series):
        return [_trace_tabled(process, *by_kernel, first)]
    found = []
    for factors in process._blocks():
        found.append(trace_term(factors, process.name, first, _in_discrete_time(factors)))
        first += len(found[-1][1])
    return found
