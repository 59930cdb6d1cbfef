"""Whether rows without noise fix one another, as a model stands when its logp is asked for.

Only one filter for all the terms can take such rows, and at three times the cost. So the others
serve where there are none, and refuse if some turn up under a function that is compiled.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from pymc_gaussmarkov._methods.conditioner import Draws, Rows
from pymc_gaussmarkov._methods.looped.conditioning import Looped
from pymc_gaussmarkov._methods.looped.solving import is_possible, rounding
from pymc_gaussmarkov._methods.routes import Route, Situation
from pymc_gaussmarkov._methods.sequential import is_foreseeable
from pymc_gaussmarkov._processes.base import END, START
from pymc_gaussmarkov._support.arbitrary import (
    arbitrary_value,
    at_arbitrary_values,
    data_in,
    is_never_zero,
    is_smooth,
)
from pymc_gaussmarkov._support.graphs import current_value, is_known
from pymc_gaussmarkov._support.guards import checked, equals, implies
from pymc_gaussmarkov._terms.order import Order
from pymc_gaussmarkov._terms.spec import Spec
from pymc_gaussmarkov._terms.values import Inputs

# Seconds. A slower filter is not run to see whether rows are solved, but told to expect them: PyMC
# builds the logp of a non-centred path too, and never evaluates it.
_WORTH_A_PASS = 0.1

_SCALES = "sigma", "eta"

# Two log densities agree to this, absolutely and relatively. Less would refuse for the noise that
# stands in for rounding, and more would let lost digits through.
_AGREEMENT = 1e-6

_still_free = CheckAndRaise(
    ValueError,
    "the data have changed since this function was compiled, and rows without noise may now follow "
    "from other rows; compile it again, as pm.sample does by itself",
)

_foreseen = CheckAndRaise(
    ValueError,
    "the noise is zero at rows that follow from other rows, by their loadings or as points of a "
    "season, and that could not be told from the model; allow some noise, or give x, group and "
    "every zero as constants or pm.Data",
)


class ExactRows:
    """The rows that have a y and no noise. A noise that merely underflows is not zero."""

    def __init__(self, spec: Spec, inputs: Inputs, y: Any, now: Situation) -> None:
        self.spec, self.process, self.inputs, self.y = spec, spec.process, inputs, y
        self.size, self.group = now.rows, now.known_group
        gaps: Any = pt.isnan(y) if is_known(y) else pt.zeros(1, dtype="bool")
        self.seen = ~gaps.all(axis=tuple(range(gaps.ndim - 1)))
        self.now, self.is_found = np.zeros(self.size, dtype=bool), False
        noise, seen = self._value(inputs.noise), np.asarray(current_value(self.seen))
        if self.group is None or noise is None or {noise.size, seen.size} - {1, self.size}:
            return
        self.now |= (noise == 0) & seen
        self.is_found = True

    def _value(self, tensor: Any) -> np.ndarray | None:
        groups = self.process.groups if self.group is None else 1 + int(self.group.max())
        return arbitrary_value(tensor, [self.size, groups, *(t.size for t in self.process.terms)])

    def _draw(self) -> Draws | None:
        inputs = self.inputs.but(offset=pt.constant(0.0)).map(self._value)
        if any(value is None for value in inputs.flat()) or any(
            value.ndim and len(value) != self.size
            for value in [inputs.x, *inputs.per_row().values()]
        ):
            return None
        draw = self.spec.with_variance(inputs.map(lambda value: value[None]))
        return Draws.blank(draw, np.where(self.now, 0.0, np.nan), self.size)

    def are_solved(self, route: Route) -> bool:
        """By the terms that the filter keeps. The regression can take one row that they fix."""
        if self.group is None or not (self.now.any() and (self.now & self._doubtful_now).any()):
            return False
        regressed = route.split.regressed
        if (not regressed and route.seconds > _WORTH_A_PASS) or (draw := self._draw()) is None:
            return True
        own = Looped(self.process.without(regressed), Rows(draw.inputs.x[0], self.group), None)
        if not np.isfinite(own.filter(draw)[1]).all():
            return True
        return own.solves(draw) or (bool(regressed) and own.solved_rows(draw).sum() > 1)

    @cached_property
    def _doubtful(self) -> Any:
        """Marks every row that might gain no variance of its own. It is cheap to evaluate."""
        process, inputs, marks = self.process, self.inputs, pt.constant(False, dtype="bool")
        moving = (t for t in process.terms if t.levels is None and not t.space.is_still)
        own = [term for term in moving if not (term.user_defined or term.name in process.loaded)]
        if not own:
            return ~marks
        for slot in (slot for term in own for slot in term.slots):
            value = inputs.parameters[slot.position]
            may_be_met = is_known(value) or not is_smooth(value)
            if slot.name in _SCALES and not is_never_zero(value):
                marks |= pt.eq(at_arbitrary_values(value) if is_smooth(value) else value, 0).any()
            elif slot.name in (START, END) and process.is_shared and may_be_met:
                marks |= pt.eq(inputs.x, value[inputs.group] if value.ndim else value)
        if process.loaded:
            order = Order(inputs.x, inputs.group)
            marks |= order.unsort(order.x <= order.x_previous)
        return marks

    @cached_property
    def _doubtful_now(self) -> np.ndarray:
        """Those marks as the data now stand; or all rows, if that cannot be told."""
        marks = self._value(self._doubtful)
        return np.array(True) if marks is None else marks

    def guarded(self, logp: Callable[[Inputs], Any]) -> Any:
        """That of a filter which takes for granted that no rows are solved."""
        offset = self._watched_offset() if self.is_found else self.inputs.offset
        found = logp(self.inputs.but(offset=offset))
        if self.is_found and is_foreseeable(self.inputs):
            return found
        if is_known(self._doubtful) and not (data_in(self._doubtful) or self._doubtful_now.any()):
            return found
        is_doubted = (pt.eq(self.inputs.noise, 0) & self.seen & self._doubtful).any()
        given = found, self.y, *self.inputs.flat()
        is_right = implies(is_doubted, self._is_right(logp, found), given)
        return found * (1 + checked(_foreseen, is_right))

    def _is_right(self, logp: Callable[[Inputs], Any], found: Any) -> Any:
        """Every filter keeps its digits with y's rounding as noise. That changes logp only by a
        constant, so it must fall by as much when the scales are doubled."""
        inputs, floor = self.inputs, rounding(self.y).max()
        floor = pt.sqrt(floor) if self.spec.noise == "noise_sigma" else floor
        noisy = inputs.but(noise=pt.switch(pt.eq(inputs.noise, 0), floor, inputs.noise))
        scales = {slot.position for _, slot in self.process.slots() if slot.name in _SCALES}
        scales |= {term.coefficients[0] for term in self.process.terms if term.coefficients}
        doubled = [2 * value if i in scales else value for i, value in enumerate(inputs.parameters)]
        rounded = logp(noisy)
        fall = found - logp(inputs.but(parameters=doubled))
        agrees = pt.isclose(fall, rounded - logp(noisy.but(parameters=doubled)), *[_AGREEMENT] * 2)
        return (agrees | ~is_possible(rounded, inputs.x.size)).all()

    def _watched_offset(self) -> Any:
        """It raises if ``pm.set_data`` may have brought rows that are solved."""
        inputs, noise = self.inputs, at_arbitrary_values(self.inputs.noise)
        exact = pt.eq(noise, 0) & self.seen & pt.ones_like(inputs.x, dtype="bool")
        data = data_in(inputs.x, inputs.group, *inputs.loadings.values(), *inputs.parameters)
        may_change = data_in(noise) or (self.now.any() and (data or data_in(self.seen)))
        if not (may_change and (data_in(self._doubtful) or self._doubtful_now.any())):
            return inputs.offset
        is_safe = ~(exact & self._doubtful).any()
        if self.now.any():  # those have been found free
            same = (equals(shared, shared.get_value()) for shared in data)
            is_safe |= pt.stack([equals(exact, self.now), *same]).all()
        return inputs.offset + checked(_still_free, is_safe)
