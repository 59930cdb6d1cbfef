"""The data that go with a latent path."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._posterior.read.expressions import posterior_mean
from pymc_gaussmarkov._posterior.read.fitted import Fitted
from pymc_gaussmarkov._posterior.read.readers import entries_read, find_reader
from pymc_gaussmarkov._support.graphs import current_value, substitute
from pymc_gaussmarkov._support.pymc_internals import expected_value
from pymc_gaussmarkov._terms.values import Rows


class Data(NamedTuple):
    rows: Rows
    values: np.ndarray
    label: str

    def pick(self, index: np.ndarray) -> Data:
        return Data(self.rows.pick(index), self.values[index], self.label)


def observed_through(fitted: Fitted, name: str | None, rate: Callable[..., Any] | None) -> Data:
    """Return the observed variable that reads the path, with each value at the row that it reads.

    Counts whose mean is an exposure times ``rate(path)`` are divided by that exposure.
    """
    model, reader = fitted.model, find_reader(fitted.model, fitted.rv, name, "show_data")
    values, label = np.asarray(current_value(model.rvs_to_values[reader]), float), reader.name
    if (index := entries_read(model, fitted.rv, reader)) is None:
        raise ValueError(
            f"show_data cannot tell which row of {fitted.name!r} each value of {reader.name!r} "
            "belongs to; leave it out, and draw the data on the Axes that plot_path returns"
        )
    if rate is not None and (exposure := _exposure(fitted, reader, rate)) is not None:
        values, label = values / np.where(exposure > 0, exposure, np.nan), f"{label} / exposure"
    return Data(fitted.rows.pick(index.ravel()), values.ravel(), label)


def _exposure(
    fitted: Fitted, reader: TensorVariable, rate: Callable[..., Any]
) -> np.ndarray | None:
    """Return the exposure of counts, or its posterior mean.

    It is None if there is none, or it cannot be told.
    """
    if np.dtype(reader.dtype).kind != "i":
        return None
    ratios, stops = [], fitted.model.basic_RVs
    for level in (0.25, 0.75):
        path = np.full(fitted.rows.size, level)
        try:
            (mean,) = substitute([expected_value(reader)], {fitted.rv: pt.constant(path)}, stops)
            if (found := current_value(mean)) is None:
                found = posterior_mean(fitted.model, fitted.trace, mean)
        except (NotImplementedError, ValueError):  # PyMC has no mean, or the trace lacks a variable
            return None
        with np.errstate(all="ignore"):
            ratios.append(found / rate(path)[0])
    is_factor = np.allclose(ratios[0], ratios[1], rtol=1e-6, atol=0)
    return ratios[0] if is_factor and not np.allclose(ratios[0], 1) else None
