"""What a Gauss–Markov variable is made of: its structure, and the values that fill it."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from pytensor.graph import Variable

from pymc_gaussmarkov._inputs.axis import Axis
from pymc_gaussmarkov._inputs.points import Points
from pymc_gaussmarkov._kalman.terms import Traced


@dataclass(frozen=True)
class Inputs:
    """The inputs of the random variable, so that ``pm.do`` and cloning reach all of them.

    They are tensors or, for a block of draws, arrays with a leading axis of draws, whose length is
    1 for a value that is the same in all. Per-row values are in the user's order, or are scalars.
    A new per-row input is one more field here.
    """

    parameters: Sequence[Any]  # one for each of the process's slots
    x: Any
    group: Any  # positions; a scalar 0 for a single series
    noise: Any
    offset: Any
    loadings: Mapping[str, Any] = field(default_factory=dict)

    def map(self, function: Callable[[Any], Any]) -> Inputs:
        def apply(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {name: function(member) for name, member in value.items()}
            return [*map(function, value)] if isinstance(value, list | tuple) else function(value)

        return Inputs(**{f.name: apply(getattr(self, f.name)) for f in fields(self)})

    def flat(self) -> list[Any]:
        """In the order in which an Op takes them."""
        values: list[Any] = []
        self.map(values.append)
        return values

    def filled(self, values: Iterable[Any]) -> Inputs:
        """The inverse of :meth:`flat`."""
        rest = iter(values)
        return self.map(lambda _: next(rest))

    def but(self, **changes: Any) -> Inputs:
        return replace(self, **changes)

    def per_row(self) -> dict[str, Any]:
        """What is a scalar or has a value for each row of x, by the name that errors give it."""
        loadings = {loading_name(name): value for name, value in self.loadings.items()}
        return {"group": self.group, "noise": self.noise, "offset": self.offset, **loadings}

    @property
    def is_symbolic(self) -> bool:
        return isinstance(self.x, Variable)

    @property
    def process_draws(self) -> int:
        """How many draws of the process's parameters the arrays hold."""
        return max(map(len, self.parameters), default=1)


def loading_name(name: str) -> str:
    return f"loadings[{name!r}]"


@dataclass(frozen=True, eq=False)
class Spec:
    """All that is fixed when the variable is built. It refers to no variable of the model."""

    process: Traced
    template: Inputs  # with None for each value
    axis: Axis
    dates: Points | None  # x as given, if it was not numbers
    x_name: str | None  # of the Series, DataArray or pm.Data that held x
    noise: str | None  # the argument's name; None for a latent path
    group_dim: str | None
    labels: tuple[Any, ...] | None  # of group_dim, as they then stood
    data: Mapping[str, str]  # the fingerprint of each pm.Data behind the inputs
    lacking: Mapping[str, np.ndarray]  # by input, the rows without y where a value stands in
    columns: tuple[str, ...]  # the per-row arguments that came with shape (n, 1)
    separable: bool  # every row has variance of its own, apart from the shared terms

    def inputs(self, values: Iterable[Any]) -> Inputs:
        return self.template.filled(values)

    @property
    def correlated(self) -> bool:
        """Whether the noise is a covariance matrix."""
        return self.noise == "noise_cov"

    def with_variance(self, inputs: Inputs) -> Inputs:
        """With the noise as variances. A negative standard deviation stays negative: invalid."""
        noise = inputs.noise
        return inputs.but(noise=noise * abs(noise)) if self.noise == "noise_sigma" else inputs

    def with_own_variance(self, inputs: Inputs) -> Inputs:
        """The same, with only the diagonal of a covariance matrix."""
        if self.correlated:
            return inputs.but(noise=inputs.noise.diagonal(axis1=-2, axis2=-1))
        return self.with_variance(inputs)

    @property
    def obstacle(self) -> str | None:
        """What keeps groups that share terms from being taken one by one."""
        if self.correlated:
            return "noise_cov links them"
        return None if self.separable else "some rows have neither noise nor variance of their own"

    def rows_lacking(self, *names: str) -> np.ndarray | None:
        """The rows that lack any of these inputs, or any at all. None if there are none."""
        masks = [m for name, m in self.lacking.items() if not names or name.startswith(names)]
        return np.any(masks, axis=0) if masks else None


def fingerprint(values: np.ndarray) -> str:
    return hashlib.sha256(
        repr(values.shape).encode() + np.ascontiguousarray(values).tobytes()
    ).hexdigest()
