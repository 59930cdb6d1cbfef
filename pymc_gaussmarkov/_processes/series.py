"""Power series, for the small steps where a closed form cancels."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any


def polynomial(z: Any, coefficients: Sequence[Any]) -> Any:
    """Σ coefficients[k] z^k, by Horner's rule."""
    values = [float(value) if isinstance(value, Real) else value for value in coefficients]
    result: Any = values[-1]
    for value in reversed(values[:-1]):
        result = result * z if isinstance(value, float) and not value else result * z + value
    return result
