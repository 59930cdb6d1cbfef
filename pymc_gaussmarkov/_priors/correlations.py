"""Correlation matrices, from partial correlations that are free to lie between −1 and 1."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable


def pair_labels(labels: Sequence[Any]) -> list[str]:
    return [f"{a}, {b}" for a, b in combinations(labels, 2)]


def correlation_root(partials: TensorVariable, k: int) -> TensorVariable:
    """Return the Cholesky factor of the correlations that have these partial correlations."""
    places = np.array([np.outer(np.eye(k)[j], np.eye(k)[i]) for i, j in combinations(range(k), 2)])
    lower = (partials[:, None, None] * places).sum(axis=0)
    earlier = (pt.log1p(-(lower**2))[:, :, None] * np.triu(np.ones((k, k)), 1)).sum(axis=1)
    return (lower + np.eye(k)) * pt.exp(0.5 * earlier)


def correlations(root: TensorVariable, k: int) -> TensorVariable:
    """Return the correlation of each pair, from a root of their covariance."""
    first, second = np.triu_indices(k, 1)
    unit = root / pt.sqrt((root**2).sum(axis=1, keepdims=True))
    return (unit[first] * unit[second]).sum(axis=1)
