"""The tensor type of our variables, which is where ``pm.observe`` hands over its data.

It reads the data as ``observed=`` does, and is a plain ``TensorType`` in all else. Whatever is made
from it is plain, and so is its pickle: PyTensor keeps types in its C cache, and every program that
opens that cache would import this package.
"""

from __future__ import annotations

from typing import Any

from pytensor.graph import Variable
from pytensor.tensor import TensorType, TensorVariable

from pymc_gaussmarkov._inputs.arrays import read_observed


class _ObservableType(TensorType):
    def clone(self, *args: Any, **kwargs: Any) -> TensorType:
        return TensorType(self.dtype, self.shape).clone(*args, **kwargs)

    def filter_variable(self, other: Any, allow_convert: bool = True) -> Any:
        if not isinstance(other, Variable):
            other = read_observed(other, batched=self.ndim > 1)
        return self.clone().filter_variable(other, allow_convert)

    def make_variable(self, name: str | None = None) -> TensorVariable:
        return self.clone().make_variable(name)

    def is_super(self, otype: Any) -> bool:
        return self.clone().is_super(otype)

    def __eq__(self, other: object) -> bool:
        return self.clone() == (other.clone() if isinstance(other, _ObservableType) else other)

    def __hash__(self) -> int:
        return hash(self.clone())

    def __reduce__(self) -> tuple[Any, ...]:
        return TensorType, (self.dtype, self.shape)


class _ObservableVariable(TensorVariable):
    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give an unpickled variable its observable type back."""
        plain = state["type"]
        self.__dict__.update(state, type=_ObservableType(plain.dtype, plain.shape))


def observable_like(value: TensorVariable) -> TensorVariable:
    """Return a new variable of the observable type, with the value's dtype and shape."""
    return _ObservableVariable(_ObservableType(value.dtype, value.type.shape), None)
