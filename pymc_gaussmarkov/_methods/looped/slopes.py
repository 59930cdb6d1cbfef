"""df/dx as a function of the state: the derivative of A's first row, at a step of zero."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from pymc_gaussmarkov._methods.looped.writers import steps_in
from pymc_gaussmarkov._sweeps.expr import Program, Scalar, symbol
from pymc_gaussmarkov._sweeps.kernel import run
from pymc_gaussmarkov._sweeps.sweep import UNIFORM, Port, Sweep
from pymc_gaussmarkov._terms.ports import copy_ports, features, for_each_copy
from pymc_gaussmarkov._terms.state_space import FEATURES, StateSpace
from pymc_gaussmarkov._terms.terms import Term
from pymc_gaussmarkov._terms.values import Inputs


@lru_cache(maxsize=128)
def _slope_sweep(space: StateSpace) -> Sweep:
    """Return a sweep for the derivatives in x of the mean, of A's first row, and of the variance
    that f gains.
    """
    (x_previous,), (x,) = Port("x_previous").read(), Port("x").read()
    (step,), _ = space.steps(x_previous, x, continues=1.0)
    program = Program.record([step.mean, *step.A[0], (step.G[0] * step.G[0]) @ step.w])
    # Where a formula takes the step itself, that can be far less than x's last place.
    (tiny,) = Port("step", 1, UNIFORM).read()
    steps = {i: tiny if sign > 0 else -tiny for i, sign in steps_in(program).items()}
    values, count = program.trace(symbol, steps), len(program.outputs)
    inner = Port("feature_slopes", space.features).read()
    by_x = {(Port("x"), 0): 1.0} | {(Port(FEATURES, len(inner)), i): s for i, s in enumerate(inner)}
    slopes: list[Scalar] = []
    for output in range(count):
        gradient = program.pull_back(values, [float(output == i) for i in range(count)])
        slopes.append(sum(gradient.get(key, 0.0) * slope for key, slope in by_x.items()))
    outputs = {Port("slopes", count - 1): slopes[:-1], Port("variance"): slopes[-1:]}
    return Sweep.record(outputs, inputs=space.sizing_ports)


def slopes(term: Term, inputs: Inputs, x: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Return the slope of a term's mean, and then its weights on the state.

    The shape is ``(draws, copies, 1 + states, points)``. A term without a slope is refused.
    """

    def after(units: int) -> dict[str, Any]:
        # A step of a few units in x's last place, since formulas may treat zero as a special case.
        rows = x - units * np.spacing(np.maximum(np.abs(x), 1e-3)), x, term.series(group)
        inner = features([term], inputs, *rows, slopes=True)
        ports = copy_ports([term], inputs, *rows)
        ports["feature_slopes"] = for_each_copy(inner, inputs, term.copies)
        ports["step"] = np.full((1, 1, 1), units * np.spacing(1e-3))
        return run(_slope_sweep(term.space), ports)

    if term.has_series:
        raise ValueError(
            f"derivative is 1, but slopes are not given for {term.name!r} ({term.label}); choose "
            "other terms with component=, or make the slope one of its series"
        )
    # A rough path gains variance at a steady rate. A smooth one starts to gain it from zero.
    near, far = ({}, {}) if term.jumps or term.subtracts or term.tabled else (after(4), after(64))
    if not near or np.any((near["variance"] > 0) & (far["variance"] < 4 * near["variance"])):
        name = term.label if term.name is None else f"{term.name!r} ({term.label})"
        raise ValueError(
            f"derivative is 1, but the term {name} is rough, and has no slope; choose smooth terms "
            "with component=, or use a smooth process such as Matern32 or IntegratedBrownianMotion"
        )
    at_zero = near["slopes"] + (near["slopes"] - far["slopes"]) / 15
    return at_zero.reshape(-1, term.copies, 1 + term.space.size, len(x))
