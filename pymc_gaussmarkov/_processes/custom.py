"""A process given by its mean and covariance functions, as in the paper."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._processes.base import Element, Process, Square


class CustomProcess(Process):
    """The Gauss–Markov process with mean m(x) and covariance C(x, x').

    A variable built on it raises a ValueError if the covariance is not Markov, or if the
    steps are so small that the transitions, which are differences of covariances, keep under six
    digits.

    Parameters
    ----------
    mean : callable
        ``mean(x)``, an elementwise PyTensor function. It may close over model variables.
    cov : callable
        ``cov(x, x2)``, likewise.
    name : str, optional
        What ``component=`` calls this term of a sum.
    """

    def __init__(
        self, mean: Callable[[Any], Any], cov: Callable[[Any, Any], Any], *, name: str | None = None
    ) -> None:
        for argument, function, example in (("mean", mean, "x: 0.0"), ("cov", cov, "x, x2: ...")):
            if not callable(function):
                raise TypeError(f"{argument} is {function!r}; pass a function, lambda {example}")
        if hasattr(cov, "input_dim"):
            raise TypeError(
                "cov is a pm.gp.cov object, which is not elementwise; use gm.from_gp(cov)"
            )
        vars(self).update(name=name, _functions=(mean, cov))
        self.__post_init__()

    _is_user_defined = True

    def _mean(self, x: TensorVariable) -> Element:
        return pt.cast(vars(self)["_functions"][0](x), "float64")

    def _cov(self, low: TensorVariable, high: TensorVariable) -> Element:
        return pt.cast(vars(self)["_functions"][1](low, high), "float64")

    def transition(self, x: TensorVariable, x_next: TensorVariable) -> tuple[Square, Square]:
        """Apply Lemma 2 for one neighbour, or its limit where V(x) = 0."""
        variance = self._cov(x, x)
        across = self._cov(x, x_next)
        following = self._cov(x_next, x_next)
        known = pt.eq(variance, 0)
        a = pt.switch(known, 0.0, across / pt.switch(known, 1.0, variance))
        q = following - a * across
        # Rounding is no reason to reject a draw. A clearly negative q stays, and gives -inf.
        q = pt.switch(q < -1e-12 * following, q, pt.maximum(q, 0.0))
        moves = x_next > x
        return pt.switch(moves, a, 1.0), pt.switch(moves, q, 0.0)

    def state_cov(self, x: TensorVariable) -> Square:
        return self._cov(x, x)

    def __repr__(self) -> str:
        mean, cov = (getattr(f, "__name__", type(f).__name__) for f in vars(self)["_functions"])
        name = "" if self.name is None else f", name={self.name!r}"
        return f"CustomProcess(mean={mean}, cov={cov}{name})"
