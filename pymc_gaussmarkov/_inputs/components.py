"""The arguments that say what is asked of a path: ``component`` and ``derivative``."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from pymc_gaussmarkov._inputs.terms import require_terms


def read_component(component: Any, names: Sequence[str | None]) -> np.ndarray:
    """Whether each term counts. None is all of them."""
    if component is None:
        return np.ones(len(names), dtype=bool)
    is_list = isinstance(component, Iterable) and not isinstance(component, str)
    wanted = list(component) if is_list else [component]
    if not wanted:
        raise ValueError("component is empty; pass a name, a list of names, or None for all of f")
    require_terms(wanted, names, "component is")
    return np.array([name in wanted for name in names])


def read_derivative(derivative: Any) -> bool:
    if not isinstance(derivative, Integral) or derivative not in (0, 1):
        raise ValueError(f"derivative is {derivative!r}; pass 0 for the path, or 1 for its slope")
    return bool(derivative)
