"""The noise arguments."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.arrays import as_column, refuse_rows, to_tensor
from pymc_gaussmarkov._support.graphs import current_shape, current_value

# A dense gradient holds about twenty matrices of 200 MB at this size.
MAX_DENSE_ROWS = 5_000

# How far below zero rounding may take an eigenvalue of a correlation matrix.
EIGENVALUE_SLACK = 1e-9

# Below this, a pivot of the whitened covariance is rounding error, and the matrix is singular.
SMALLEST_PIVOT = 1e-13


def require_dense_size(rows: int | None) -> None:
    if rows is not None and rows > MAX_DENSE_ROWS:
        raise ValueError(
            f"noise_cov is dense, so it takes at most {MAX_DENSE_ROWS:,} rows, and there are "
            f"{rows:,}; write correlated errors as a term of the process instead, such as "
            "`trend + gm.Matern12(...)`, which is linear in the rows"
        )


def require_length(tensor: TensorVariable, argument: str, rows: int | None) -> None:
    shape = current_shape(tensor)
    if None not in (rows, shape[-1]) and shape[-1] != rows:
        found = f"{shape[0]} values" if len(shape) == 1 else f"shape {shape}"
        raise ValueError(f"{argument} has {found}, but x has {rows}; pass one per row")


def read_per_row(values: Any, argument: str, rows: int | None) -> TensorVariable:
    """Return a scalar, or a vector with one value per row."""
    tensor = to_tensor(values, argument)
    if tensor.ndim:
        tensor = as_column(tensor, argument)
        require_length(tensor, argument, rows)
    return tensor


def require_non_negative(tensor: TensorVariable, argument: str) -> None:
    if (known := current_value(tensor)) is not None:
        refuse_rows(known < 0, known, argument, "negative", "pass zero or more")


def read_noise(given: Mapping[str, Any], rows: int | None) -> tuple[str, TensorVariable]:
    """Return the name and value of the one noise argument."""
    if len(given) > 1:
        raise ValueError(
            f"pass only one of noise_sigma, noise_var and noise_cov (got {' and '.join(given)})"
        )
    (name,) = given
    if name == "noise_cov":
        return name, _read_covariance(given[name], rows)
    tensor = read_per_row(given[name], name, rows)
    require_non_negative(tensor, name)
    return name, tensor


def _read_covariance(values: Any, rows: int | None) -> TensorVariable:
    require_dense_size(rows)
    tensor = to_tensor(values, "noise_cov")
    shape = current_shape(tensor)
    if len(shape) != 2 or len({rows, *shape} - {None}) > 1:
        raise ValueError(
            f"noise_cov has shape {shape}, but x has {rows} rows; pass a square matrix of that "
            "size, or noise_var= for independent errors"
        )
    if (known := current_value(tensor)) is not None:
        covariance_root(known)
    return tensor


def covariance_root(matrix: np.ndarray, argument: str = "noise_cov") -> np.ndarray:
    """Return B with B Bᵀ = ``matrix``, which may be singular. Raises if it is no covariance."""
    scale = np.sqrt(np.abs(np.diagonal(matrix)))
    safe = np.where(scale > 0, scale, 1.0)
    correlation = matrix / np.outer(safe, safe)
    uneven = ~(np.abs(correlation - correlation.T) <= EIGENVALUE_SLACK)
    refuse_rows(uneven, matrix, argument, "not symmetric", "pass a covariance, not its factor")
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < -EIGENVALUE_SLACK:
        raise ValueError(
            f"{argument} is not positive semi-definite (its correlation matrix has the eigenvalue "
            f"{values[0]:.3g}); pass a covariance matrix"
        )
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
