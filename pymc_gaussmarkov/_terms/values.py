"""The values that fill a variable: tensors, or arrays for a block of draws."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.axes import axis_name
from pymc_gaussmarkov._support.graphs import Values, unwrapped


@dataclass(frozen=True)
class Inputs:
    """The inputs of the random variable, so that ``pm.do`` and cloning reach all of them.

    They are tensors or, for a block of draws, arrays with a leading axis of draws, whose length is
    1 for a value that is the same in all. Per-row values are in the user's order, or are scalars.
    A new per-row input is one more field here.
    """

    parameters: Sequence[Values]  # one for each of the process's slots
    x: Values
    group: Values  # positions; a scalar 0 for a single series
    noise: Values
    offset: Values
    loadings: Mapping[str, Any] = field(default_factory=dict)
    axes: Mapping[str, Any] = field(default_factory=dict)  # the x of the terms that have their own

    def map(self, function: Callable[[Any], Any]) -> Inputs:
        def apply(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {name: function(member) for name, member in value.items()}
            return [*map(function, value)] if isinstance(value, list | tuple) else function(value)

        return Inputs(**{f.name: apply(getattr(self, f.name)) for f in fields(self)})

    def flat(self) -> list[Values]:
        """Return the values in the order in which an Op takes them."""
        values: list[Any] = []
        self.map(values.append)
        return values

    def filled(self, values: Iterable[Values]) -> Inputs:
        """Return inputs of this structure with the given values, which undoes :meth:`flat`."""
        rest = iter(values)
        return self.map(lambda _: next(rest))

    def but(self, **changes: Any) -> Inputs:
        return replace(self, **changes)

    def per_row(self) -> dict[str, Any]:
        """Return the inputs that are scalars or have a value for each row, by the names that errors
        give them.
        """
        loadings = {loading_name(name): value for name, value in self.loadings.items()}
        axes = {axis_name(name): value for name, value in self.axes.items()}
        return {"group": self.group, "noise": self.noise, "offset": self.offset, **loadings, **axes}

    def along(self, axis: str | None) -> Values:
        return self.x if axis is None else self.axes[axis]

    @property
    def columns(self) -> dict[str, Any]:
        """Return what tells apart the rows of one group at one x: the loadings and the axes."""
        return {**self.loadings, **{axis_name(name): value for name, value in self.axes.items()}}

    @property
    def is_symbolic(self) -> bool:
        return isinstance(self.x, Variable)

    @property
    def rows(self) -> int | TensorVariable:
        """Return the number of rows of symbolic inputs, as an integer if it cannot change."""
        x = pt.as_tensor(self.x)
        return x.type.shape[0] or x.shape[0]

    @property
    def process_draws(self) -> int:
        """Return how many draws of the process's parameters the arrays hold."""
        return max(map(len, self.parameters), default=1)


def loading_name(name: str) -> str:
    return f"loadings[{name!r}]"


@dataclass(frozen=True, eq=False)
class Rows:
    """The data or new points, in the user's order. They unpack as their x and their group."""

    x: np.ndarray
    group: np.ndarray
    axes: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.x, self.group))

    @property
    def size(self) -> int:
        return len(self.group)

    @property
    def key(self) -> tuple[bytes, ...]:
        return tuple(values.tobytes() for values in (*self, *self.axes.values()))

    def along(self, axis: str | None) -> np.ndarray:
        return self.x if axis is None else self.axes[axis]

    def pick(self, index: np.ndarray | slice) -> Rows:
        return Rows(self.x[index], self.group[index], {k: v[index] for k, v in self.axes.items()})

    def extended(self, new: Rows | None) -> Rows:
        if new is None:
            return self
        axes = {name: np.append(self.axes[name], new.axes[name]) for name in new.axes}
        return Rows(np.append(self.x, new.x), np.append(self.group, new.group), axes)


class Level(NamedTuple):
    """The term that holds the level of f, and so gets the means that smooths give up."""

    name: str
    weights: np.ndarray | None = None  # with which its loading's columns add up to 1, if it has any


def per_point(values: np.ndarray) -> np.ndarray:
    """Return the values with an axis of points, which has length 1 for a scalar."""
    return values.reshape(len(values), -1)


def padded(values: np.ndarray, before: int, after: int, fill: float = 0.0) -> np.ndarray:
    """Return per-row values with more rows before and after them. A scalar stays a scalar."""
    if values.ndim == 1 or not before + after:
        return values
    return np.pad(values, [(0, 0), (before, after), (0, 0)][: values.ndim], constant_values=fill)


def rows_of(inputs: Inputs) -> tuple[Values, Values]:
    """Return x and each row's group, as arrays if they are constant."""
    x, group = unwrapped(inputs.x, inputs.group)
    if group.ndim:
        return x, group
    return x, np.zeros(len(x), np.int64) if isinstance(x, np.ndarray) else pt.zeros_like(x, "int64")


def axes_of(inputs: Inputs) -> dict[str, Values]:
    """Return the terms' own axes, as arrays if they are constant."""
    return dict(zip(inputs.axes, unwrapped(*inputs.axes.values()), strict=True))
