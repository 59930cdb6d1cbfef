"""Coordinates in which a sampler moves a latent path: standard normals that map onto it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._distributions.following import Followed, admit, change_in_weighted_mean
from pymc_gaussmarkov._methods import (
    Coloured,
    GraphSystem,
    PseudoObservations,
    Root,
    Split,
    Summary,
    whitened,
)
from pymc_gaussmarkov._support.graphs import is_finite
from pymc_gaussmarkov._terms.spec import Spec


def as_start(mean: TensorVariable) -> TensorVariable:
    """Mark a value as a path's default start, for which its coordinates are all zero."""
    marked = mean.copy()
    marked.tag.is_default_start = True
    return marked


class Whitening(Transform):
    """The non-centred transform, to the standard normals of the path's prior.

    Its methods take the inputs of the random variable.
    """

    name = "whitened"
    ndim_supp = 1

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    def _root(self, value: TensorVariable, inputs: Sequence[TensorVariable]) -> Root:
        system = GraphSystem(self.spec, self.spec.inputs(inputs[2:]))
        return system.root(Split() if value.ndim > 1 else None)

    def _colour(self, value: TensorVariable, inputs: Sequence[TensorVariable]) -> Coloured:
        return self._root(value, inputs).colour(value)

    def _finite(self, value: TensorVariable, inputs: Sequence[TensorVariable]) -> Coloured:
        """Return zeros where the parameters are invalid, so that the logp is −inf and not NaN."""
        y, log_jacobian, density = self._colour(value, inputs)
        is_valid = is_finite(density)
        return Coloured(
            pt.switch(is_valid[..., None], y, 0.0),
            pt.switch(is_valid, log_jacobian, 0.0),
            pt.switch(is_valid, density, -np.inf),
        )

    def _from_white(
        self,
        root: Root,
        white: TensorVariable,
        value: TensorVariable,
        inputs: Sequence[TensorVariable],
    ) -> TensorVariable:
        return white

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        root, named = self._root(value, inputs), self.spec.inputs(inputs[2:])
        shape = (
            *(value.type.shape[i] or value.shape[i] for i in range(value.ndim - 1)),
            root.count,
        )
        if getattr(value.tag, "is_default_start", False):
            normals = pt.zeros(shape)
        elif value.owner is not None and value.owner.inputs[:1] == [inputs[0]]:
            # A draw from the prior. Many normals give the same path, so they are drawn instead.
            normals = self._from_white(root, pm.Normal.dist(size=shape), value, inputs)
        else:
            white = whitened(self.spec, named, root, value, shape)
            normals = self._from_white(root, white, value, inputs)
        if isinstance(named.x, Constant) and isinstance(named.group, Constant):
            return pt.specify_shape(normals, (*value.type.shape[:-1], root.count))
        # Their number may change with the rows, so it must not be part of their type.
        return normals[..., : root.count + 0 * (named.x.shape[0] + named.group.size)]

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        if value.owner is None:  # logp looks for this, and a frozen model's value variables lack it
            value.tag.transform = self
        rows = pt.as_tensor(self.spec.inputs(inputs[2:]).x).type.shape
        return pt.specify_shape(self._finite(value, inputs).y, (*value.type.shape[:-1], *rows))

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self._finite(value, inputs).log_jacobian

    def path_logp(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the path's log density from its normals.

        Inverting the path would lose digits at a small scale.

        A normal that the path ignores, at a repeated x or a known start, stays N(0, 1).
        """
        coloured = self._finite(value, inputs)
        return coloured.log_density - coloured.log_jacobian


class Steering(Whitening):
    """The transform to the standard normals of the path given pseudo-observations.

    The terms that the split regresses are drawn first, and the others given them.
    """

    name = "fitted"

    def __init__(
        self,
        spec: Spec,
        pseudo: PseudoObservations,
        split: Split = Split(),  # noqa: B008
        summary: Summary | None = None,
        followed: Sequence[Followed] = (),
    ) -> None:
        super().__init__(spec)
        self.pseudo, self.split, self.summary, self.followed = pseudo, split, summary, followed

    def _root(self, value: TensorVariable, inputs: Sequence[TensorVariable]) -> Root:
        return GraphSystem(self.spec, self.spec.inputs(inputs[2:])).root(self.split, self.summary)

    def _pseudo(
        self, value: TensorVariable, inputs: Sequence[TensorVariable]
    ) -> PseudoObservations:
        curvature, weighted_mean = map(pt.as_tensor, self.pseudo)
        x = pt.as_tensor(self.spec.inputs(inputs[2:]).x)
        weighted_mean = weighted_mean + change_in_weighted_mean(self.followed, value, inputs[0])
        admit([curvature, weighted_mean, *map(pt.as_tensor, self.summary or ())], inputs[0])
        if curvature.type.shape[-1:] == x.type.shape:
            return PseudoObservations(curvature, weighted_mean)
        # pm.set_data may change the rows. Any pseudo-observations are exact, so cut or pad them.
        zeros = pt.zeros((*curvature.type.shape[:-1], x.shape[0]))
        padded = (pt.concatenate([values, zeros], axis=-1) for values in (curvature, weighted_mean))
        shape = (*curvature.type.shape[:-1], *x.type.shape)
        return PseudoObservations(
            *(pt.specify_shape(values[..., : x.shape[0]], shape) for values in padded)
        )

    def _colour(self, value: TensorVariable, inputs: Sequence[TensorVariable]) -> Coloured:
        return self._root(value, inputs).steer(value, self._pseudo(value, inputs))

    def _from_white(
        self,
        root: Root,
        white: TensorVariable,
        value: TensorVariable,
        inputs: Sequence[TensorVariable],
    ) -> TensorVariable:
        return root.unsteer(white, self._pseudo(value, inputs))
