"""The moments of f at the observed rows, from one gradient of the log density.

With C the covariance of y, r a row's noise variance and α = C⁻¹ (y − its mean), that row's f has
the mean y − offset − r α and the variance r − r² (C⁻¹)ᵢᵢ. The gradient in y is −α, and that in r is
½ (α² − (C⁻¹)ᵢᵢ). A regression's smoother costs several times more, and has kernels of its own.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._methods.conditioner import Draws, Moments
from pymc_gaussmarkov._methods.routes import TooLargeError
from pymc_gaussmarkov._methods.system import GraphSystem
from pymc_gaussmarkov._support.compat import interpret
from pymc_gaussmarkov._support.graphs import current_shape, current_value
from pymc_gaussmarkov._terms.spec import Spec
from pymc_gaussmarkov._terms.values import Inputs, Rows, per_point

# The variance is a difference. Below this share of the noise's it would lose the promised 1e-8, and
# far above it long series would have to be smoothed.
_SMALLEST_SHARE = 1e-4


class MomentsByGradient:
    """Runs the gradient's graph on NumPy, which compiles nothing but its sweeps."""

    def __init__(self, system: GraphSystem, rows: Rows) -> None:
        self.inputs = inputs = system.inputs
        self.y = pt.tensor(shape=(rows.size,))
        logp = system.filter(inputs).logp(self.y)
        self.outputs = [logp, *pt.grad(logp, [self.y, inputs.noise])]
        self.varying = [
            i for i, value in enumerate(inputs.flat()) if not isinstance(value, Constant)
        ]
        self._idle: list[Any] = []  # a function serves one thread at a time

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_idle": []}

    @classmethod
    def if_quicker(
        cls, spec: Spec, inputs: Inputs, rows: Rows, y: np.ndarray
    ) -> MomentsByGradient | None:
        """Return one for a variable whose logp is a regression, if every row has a y and noise."""
        if spec.process.unrolls or spec.correlated or not spec.noisy or np.isnan(y).any():
            return None
        inputs = inputs.map(_stand_in).but(noise=pt.tensor(shape=(rows.size,)))
        system = GraphSystem(replace(spec, noise="noise_var"), inputs)
        try:
            return cls(system, rows) if system.route.split.regressed else None
        except TooLargeError:
            return None

    def __call__(self, draws: Draws) -> Moments | None:
        """Return the moments for one draw, or None if they would not be accurate."""
        y, noise = draws.y[0], np.broadcast_to(per_point(draws.inputs.noise)[0], draws.y.shape[1])
        if not noise.min() > 0:
            return None
        try:
            function = self._idle.pop()
        except IndexError:
            stand_ins = self.inputs.flat()
            function = interpret([self.y, *(stand_ins[i] for i in self.varying)], self.outputs)
        values = draws.but(noise=noise[None]).inputs.flat()
        with np.errstate(all="ignore"):
            logp, of_y, of_noise = function(y, *(values[i][0] for i in self.varying))
            share = 1 - noise * (of_y**2 - 2 * of_noise)
        self._idle.append(function)
        if not (np.isfinite(logp) and _SMALLEST_SHARE < share.min() <= share.max() <= 1):
            return None
        mean = y - per_point(draws.inputs.offset) + noise * of_y
        return Moments(mean, (noise * share)[None])


def _stand_in(tensor: TensorVariable) -> TensorVariable:
    """Return a tensor that is the same in all draws as a constant, and any other as a new input."""
    if (known := current_value(tensor)) is not None:
        return pt.constant(known, dtype=tensor.dtype)
    return pt.tensor(dtype=tensor.dtype, shape=current_shape(tensor))
