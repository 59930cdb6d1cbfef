"""Power series, for the small steps where a closed form cancels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any


def polynomial(z: Any, coefficients: Sequence[float]) -> Any:
    """Σ coefficients[k] z^k, by Horner's rule."""
    result: Any = float(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = result * z + float(coefficient) if coefficient else result * z
    return result
