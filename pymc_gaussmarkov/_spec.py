"""What a Gauss–Markov variable is made of: its structure, and the tensors that fill it."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.axis import Axis
from pymc_gaussmarkov._inputs.points import Points
from pymc_gaussmarkov._kalman.tracing import Traced


class Tensors(NamedTuple):
    """The inputs of the random variable, so that ``pm.do`` and cloning reach all of them."""

    parameters: Sequence[TensorVariable]  # one for each of the process's slots
    x: TensorVariable
    group: TensorVariable  # positions; a scalar 0 for a single series
    noise: TensorVariable
    offset: TensorVariable

    @classmethod
    def unpack(cls, inputs: Sequence[Any]) -> Tensors:
        return cls(list(inputs[:-4]), *inputs[-4:])

    @property
    def has_offset(self) -> bool:
        return not isinstance(self.offset, Constant) or bool(self.offset.data.any())

    def pack(self) -> list[TensorVariable]:
        return [*self.parameters, self.x, self.group, self.noise, self.offset]


@dataclass(frozen=True, eq=False)
class Spec:
    """All that is fixed when the variable is built. It refers to no variable of the model."""

    process: Traced
    axis: Axis
    dates: Points | None  # x as given, if it was not numbers
    x_name: str | None  # of the Series, DataArray or pm.Data that held x
    noise: str | None  # the argument's name; None for a latent path
    group_dim: str | None
    order: np.ndarray  # that sorted the rows
    data: Mapping[str, str]  # the fingerprint of each pm.Data behind the tensors

    @property
    def dense(self) -> bool:
        return self.noise == "noise_cov"

    def noise_variance(self, noise: Any) -> Any:
        """A negative standard deviation stays negative, and so invalid."""
        return noise * abs(noise) if self.noise == "noise_sigma" else noise


def fingerprint(values: np.ndarray) -> str:
    return hashlib.sha256(
        repr(values.shape).encode() + np.ascontiguousarray(values).tobytes()
    ).hexdigest()
