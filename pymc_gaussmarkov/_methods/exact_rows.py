"""Whether rows without noise fix one another, as a model stands when its logp is asked for.

Only one filter for all the terms can take such rows, and at three times the cost. So the others
serve where there are none, and refuse data that may bring some to a function that is compiled.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from pymc_gaussmarkov._methods.conditioner import Draws, Rows
from pymc_gaussmarkov._methods.looped.conditioning import Looped
from pymc_gaussmarkov._methods.routes import Route
from pymc_gaussmarkov._processes.base import END, START
from pymc_gaussmarkov._support.arbitrary import (
    arbitrary_value,
    at_arbitrary_values,
    data_in,
    is_never_zero,
)
from pymc_gaussmarkov._support.graphs import current_value, equals, is_known
from pymc_gaussmarkov._terms.order import Order
from pymc_gaussmarkov._terms.spec import Spec
from pymc_gaussmarkov._terms.values import Inputs

# Seconds. A slower filter is not run to see whether rows are solved, but told to expect them: PyMC
# builds the logp of a non-centred path too, and never evaluates it.
_WORTH_A_PASS = 0.1

_still_free = CheckAndRaise(
    ValueError,
    "the data have changed since this function was compiled, and rows without noise may now follow "
    "from other rows; compile it again, as pm.sample does by itself",
)


class ExactRows:
    """Those of ``rows`` that have a y and no noise. A noise that merely underflows is not zero."""

    def __init__(self, spec: Spec, inputs: Inputs, y: Any, rows: Rows) -> None:
        self.spec, self.process, self.inputs, self.rows = spec, spec.process, inputs, rows
        self.y = y if is_known(y) else pt.zeros_like(inputs.x)
        noise, y = self._value(inputs.noise), current_value(self.y)
        self.now = np.zeros(rows.size, dtype=bool)
        if noise is not None and noise.size in (1, rows.size) and y.shape[-1] == rows.size:
            self.now = (noise == 0) & ~np.isnan(y).reshape(-1, rows.size).all(axis=0)

    def _value(self, tensor: Any) -> np.ndarray | None:
        sizes = self.rows.size, self.rows.group.max() + 1, *(t.size for t in self.process.terms)
        return arbitrary_value(tensor, dict.fromkeys(map(int, sizes)))

    def _draw(self) -> Draws | None:
        inputs = self.inputs.but(offset=pt.constant(0.0)).map(self._value)
        if any(value is None for value in inputs.flat()) or any(
            value.ndim and len(value) != self.rows.size for value in inputs.per_row().values()
        ):
            return None
        draw = self.spec.with_variance(inputs.map(lambda value: value[None]))
        return Draws.blank(draw, np.where(self.now, 0.0, np.nan), self.rows.size)

    def are_solved(self, route: Route) -> bool:
        """By the terms that the filter keeps. The regression can take one row that they fix."""
        if not (self.now.any() and (self.now & self._doubtful_now).any()):
            return False
        regressed = route.split.regressed
        if (not regressed and route.seconds > _WORTH_A_PASS) or (draw := self._draw()) is None:
            return True
        own = Looped(self.process.without(regressed), self.rows, None)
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
            if slot.name in ("sigma", "eta") and not is_never_zero(value):
                marks |= pt.eq(at_arbitrary_values(value), 0).any()
            elif slot.name in (START, END) and process.is_shared and is_known(value):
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

    def watching(self, offset: Any) -> Any:
        """The offset, which raises if ``pm.set_data`` may have brought rows that are solved."""
        inputs, noise = self.inputs, at_arbitrary_values(self.inputs.noise)
        exact = pt.eq(noise, 0) & ~pt.isnan(self.y).all(axis=tuple(range(self.y.ndim - 1)))
        data = data_in(inputs.x, inputs.group, *inputs.loadings.values(), *inputs.parameters)
        may_change = data_in(noise) or (self.now.any() and (data or data_in(self.y)))
        if not (may_change and (data_in(self._doubtful) or self._doubtful_now.any())):
            return offset
        is_safe = ~(exact & self._doubtful).any()
        if (self.now & self._doubtful_now).any():  # but those have been found free
            same = (equals(shared, shared.get_value()) for shared in data)
            is_safe |= pt.stack([equals(exact, self.now), *same]).all()
        # JAX drops the check, and gets the NaN.
        return offset + _still_free(pt.switch(is_safe, 0.0, np.nan), is_safe)
