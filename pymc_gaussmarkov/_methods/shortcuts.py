"""Moments of the whole of f from the log density's own kernels, which are quicker than a smoother.

Each shortcut runs a graph on NumPy, and gives NaN for a draw that a conditioner has to take.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._methods.conditioner import Draws, Moments, Readout
from pymc_gaussmarkov._methods.direct import DirectFilter
from pymc_gaussmarkov._methods.routes import TooLargeError
from pymc_gaussmarkov._methods.system import GraphSystem
from pymc_gaussmarkov._support.blockwise import Blockwise
from pymc_gaussmarkov._support.graphs import current_shape, current_value
from pymc_gaussmarkov._terms.padding import for_these_rows
from pymc_gaussmarkov._terms.ports import join
from pymc_gaussmarkov._terms.spec import Spec
from pymc_gaussmarkov._terms.values import Inputs, Rows, padded, per_point

# The variance from a gradient is a difference. Below this share of the noise's it would lose the
# promised 1e-8, and far above it long series would have to be smoothed.
_SMALLEST_SHARE = 1e-4


def _stand_in(tensor: TensorVariable) -> TensorVariable:
    """Return a tensor that is the same in all draws as a constant, and any other as a new input."""
    if (known := current_value(tensor)) is not None:
        return pt.constant(known, dtype=tensor.dtype)
    return pt.tensor(dtype=tensor.dtype, shape=current_shape(tensor))


class Shortcut:
    def __init__(self, inputs: Inputs, outputs: Sequence[TensorVariable]) -> None:
        flat = inputs.flat()
        self.varying = [i for i, value in enumerate(flat) if not isinstance(value, Constant)]
        self.function = Blockwise([flat[i] for i in self.varying], outputs)

    def _run(self, inputs: Inputs) -> list[np.ndarray]:
        flat = inputs.flat()
        return self.function([flat[i] for i in self.varying])

    def __call__(self, draws: Draws, readout: Readout) -> Moments:
        raise NotImplementedError


class MomentsByGradient(Shortcut):
    """The moments at the observed rows, from one gradient of a regression's log density.

    With C the covariance of y, r a row's noise variance and α = C⁻¹ (y − its mean), that row's f
    has the mean y − offset − r α and the variance r − r² (C⁻¹)ᵢᵢ. The gradient in y is −α, and that
    in r is ½ (α² − (C⁻¹)ᵢᵢ).
    """

    @classmethod
    def if_apt(cls, spec: Spec, inputs: Inputs, y: np.ndarray) -> MomentsByGradient | None:
        """Return one for a variable whose logp is a regression, if every row has a y and noise."""
        if spec.process.unrolls or spec.correlated or not spec.noisy or np.isnan(y).any():
            return None
        inputs = inputs.map(_stand_in).but(noise=pt.tensor(shape=y.shape))
        system = GraphSystem(replace(spec, noise="noise_var"), inputs)
        values = pt.fill(inputs.noise, y)  # a constant would be folded out of the gradient's way
        try:
            if not system.route.split.regressed:
                return None
        except TooLargeError:
            return None
        logp = system.filter(inputs).logp(values)
        return cls(inputs, [logp, *pt.grad(logp, [values, inputs.noise])])

    def __call__(self, draws: Draws, readout: Readout) -> Moments:
        noise = per_point(draws.inputs.noise) + np.zeros_like(draws.y)
        logp, of_y, of_noise = self._run(draws.inputs.but(noise=np.where(noise > 0, noise, np.nan)))
        with np.errstate(all="ignore"):
            share = 1 - noise * (of_y**2 - 2 * of_noise)
            mean = draws.y - per_point(draws.inputs.offset) + noise * of_y
        is_good = np.isfinite(logp) & ((share > _SMALLEST_SHARE) & (share <= 1)).all(axis=1)
        return Moments(mean, np.where(is_good[:, None], noise * share, np.nan))


class FilteredForecasts(Shortcut):
    """The moments at points after their groups' data, from a term's own filter."""

    @classmethod
    def if_apt(
        cls, spec: Spec, inputs: Inputs, rows: Rows, y: np.ndarray, new: Rows
    ) -> FilteredForecasts | None:
        both = rows.extended(new)
        spec = replace(spec, process=for_these_rows(spec.process, both))
        has_forecasts = any(t.tabled and t.tabled.has_forecasts for t in spec.process.terms)
        if spec.correlated or spec.axes or not has_forecasts:
            return None
        last = pd.Series(np.where(np.isnan(y), -np.inf, rows.x)).groupby(rows.group).max()
        if np.any(new.x < last.reindex(new.group)):
            return None

        def longer(values: TensorVariable) -> TensorVariable:
            return pt.tensor(shape=(both.size, *current_shape(values)[1:]))

        inputs = Inputs(
            [*map(_stand_in, inputs.parameters)],
            pt.constant(both.x),
            pt.constant(both.group if inputs.group.ndim else both.group[0]),
            longer(inputs.noise) if inputs.noise.ndim else pt.dscalar(),
            longer(inputs.offset) if inputs.offset.ndim else pt.dscalar(),
            {name: longer(values) for name, values in inputs.loadings.items()},
        )
        try:
            system = GraphSystem(spec, inputs)
            if not system.route.is_direct or (system.may_floor and not spec.noisy):
                return None
        except TooLargeError:
            return None
        unseen = pt.constant(np.append(y, np.full(new.size, np.nan)))
        logp, mean, variance = DirectFilter(spec.process, inputs).forecasts(unseen)
        return cls(inputs, [logp, (mean - inputs.offset)[rows.size :], variance[rows.size :]], new)

    def __init__(self, inputs: Inputs, outputs: Sequence[TensorVariable], new: Rows) -> None:
        super().__init__(inputs, outputs)
        self.points = new.size

    def __call__(self, draws: Draws, readout: Readout) -> Moments:
        def at_each(values: np.ndarray, count: int) -> np.ndarray:
            return values if values.ndim > 1 else values[:, None].repeat(count, axis=1)

        inputs, loadings = draws.inputs, {}
        for name, values in inputs.loadings.items():
            parts = at_each(values, draws.y.shape[1]), at_each(readout.loadings[name], self.points)
            loadings[name] = join(parts, 1 - parts[0].ndim)
        noise, offset = (padded(v, 0, self.points) for v in (inputs.noise, inputs.offset))
        logp, mean, variance = self._run(inputs.but(noise=noise, offset=offset, loadings=loadings))
        return Moments(mean, np.where(np.isfinite(logp)[:, None], variance, np.nan))
