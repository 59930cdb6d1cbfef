"""A regression with a standard normal prior, taken one row at a time."""

from __future__ import annotations

import math

import numpy as np


def regress_on_the_past(
    design: np.ndarray, response: np.ndarray, slopes: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """For response = z · design + N(0, 1), with the shapes ``(draws, [unknowns], rows)``.

    Given the rows before it in ``order``, each row gets the mean and variance of z · slopes, and
    its response's error and variance. z's precision is Rᵀ R, and rotations add each row to R.
    """
    draws, size, n = design.shape
    result = np.zeros((4, draws, n))
    for draw in range(draws):
        R, solved, new = np.zeros((size, size + 1)), np.empty(size), np.empty(size + 1)
        for j in range(size):
            R[j, j] = 1.0
        for row in order:
            for line, weights in ((0, slopes), (2, design)):
                for j in range(size):
                    solved[j] = weights[draw, j, row]
                for j in range(size):
                    entry = solved[j] / R[j, j]
                    for k in range(j + 1, size):
                        solved[k] -= entry * R[j, k]
                    result[line, draw, row] += entry * R[j, size]
                    result[line + 1, draw, row] += entry * entry
            result[2, draw, row] = response[draw, row] - result[2, draw, row]
            result[3, draw, row] += 1.0

            for j in range(size):
                new[j] = design[draw, j, row]
            new[size] = response[draw, row]
            for j in range(size):
                if new[j] != 0:
                    length = math.hypot(R[j, j], new[j])
                    c, s = R[j, j] / length, new[j] / length
                    for k in range(j, size + 1):
                        R[j, k], new[k] = c * R[j, k] + s * new[k], c * new[k] - s * R[j, k]
    return result
