"""Coordinates in which a sampler moves a latent path: standard normals that map onto it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._methods.choice import filter_for
from pymc_gaussmarkov._methods.density import batch_obstacle
from pymc_gaussmarkov._methods.filter import Coloured, Guide
from pymc_gaussmarkov._terms.spec import Spec


class Whitening(Transform):
    """The path's standardised innovations. Methods take the inputs of the random variable."""

    name = "whitened"
    ndim_supp = 1

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    def _filter(self, inputs: Sequence[Any], obstacle: str | None) -> Any:
        return filter_for(self.spec, self.spec.inputs(inputs[2:]), obstacle)

    def _colour(self, value: TensorVariable, inputs: Sequence[Any]) -> Coloured:
        return self._filter(inputs, batch_obstacle(value)).colour(value)

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return self._filter(inputs, batch_obstacle(value)).whiten(value).white

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return self._colour(value, inputs).y

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return self._colour(value, inputs).log_jacobian

    def path_logp(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        """The path's log density, without the trip back that loses digits if the scale is small.

        A normal that the path ignores, at a repeated x or a known start, stays N(0, 1).
        """
        coloured = self._colour(value, inputs)
        return coloured.log_density - coloured.log_jacobian


class Steering(Whitening):
    """The standardised innovations of the path given pseudo-observations.

    The pull may follow other variables, which the random variable then has as further inputs. It
    is ``guide.pull + slopes @ (their values, flattened)``.
    """

    name = "fitted"
    OBSTACLE = "fitted coordinates need one state for all the groups"

    def __init__(self, spec: Spec, guide: Any, slopes: Any = None) -> None:
        super().__init__(spec)
        self.guide, self.slopes = guide, slopes

    def _further(self, inputs: Sequence[Any]) -> Sequence[Any]:
        return inputs[2 + len(self.spec.template.flat()) :]

    def _guide(self, value: TensorVariable, inputs: Sequence[Any]) -> Guide:
        stiffness, pull = map(pt.as_tensor, self.guide)
        if self.slopes is not None:
            count = self.slopes.shape[-1]
            followed = [*(other.ravel() for other in self._further(inputs)), np.zeros(count)]
            pull = pull + self.slopes @ pt.concatenate(followed)[:count]
        if stiffness.type.shape == value.type.shape:
            return Guide(stiffness, pull)
        # pm.set_data may change any length. Any guide is exact, so all are cut or padded.
        padded = (pt.concatenate([v, pt.zeros_like(value)], axis=-1) for v in (stiffness, pull))
        cut = (values[..., : value.shape[-1]] for values in padded)
        return Guide(*(pt.specify_shape(values, value.type.shape) for values in cut))

    def _colour(self, value: TensorVariable, inputs: Sequence[Any]) -> Coloured:
        return self._filter(inputs, self.OBSTACLE).steer(value, self._guide(value, inputs))

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return self._filter(inputs, self.OBSTACLE).unsteer(value, self._guide(value, inputs))
