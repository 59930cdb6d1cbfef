"""Numbers out of any container."""

from __future__ import annotations

import decimal
import numbers
import re
from typing import Any

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._support.graphs import (
    Values,
    as_plain_tensor,
    current_shape,
    current_value,
    data_behind,
)
from pymc_gaussmarkov._support.pymc_internals import current_model


def require_float64() -> None:
    if pytensor.config.floatX != "float64":
        raise ValueError(
            f"floatX is {pytensor.config.floatX!r}, but pymc-gaussmarkov computes in float64 only: "
            "single precision cannot tell nearby x apart. Set pytensor.config.floatX = 'float64'"
        )


def from_arrow(values: Any) -> Any:
    """Convert an Arrow container to pandas.

    Its own way to NumPy drops time zones and the order of categories.
    """
    if isinstance(getattr(values, "dtype", None), pd.ArrowDtype):
        values = getattr(values, "array", values).__arrow_array__()
    if not type(values).__module__.startswith("pyarrow"):
        return values
    if getattr(values, "num_columns", None) == 1:
        values = values.column(0)
    if getattr(getattr(getattr(values, "type", None), "value_type", None), "tz", None):
        values = values.cast(values.type.value_type)  # a dictionary of dates
    return values.to_pandas() if hasattr(values, "to_pandas") else values.as_py()


def to_numpy(values: Any, argument: str) -> np.ndarray:
    """Return the container's elements in order, whatever its index. Masked ones become None."""
    values = values.values if isinstance(values, xr.DataArray) else from_arrow(values)
    if isinstance(values, np.ma.MaskedArray):
        if not np.ma.is_masked(values):
            return np.asarray(values.data)
        timed = values.dtype.kind in "mM"
        filled = values.data.astype(values.dtype if timed else object)
        filled[np.ma.getmaskarray(values)] = "NaT" if timed else None
        return filled
    if isinstance(values, list | tuple) and any(value is np.ma.masked for value in values):
        values = [None if value is np.ma.masked else value for value in values]
    if isinstance(values, list | tuple) and values and isinstance(values[0], np.datetime64):
        return np.fromiter(values, dtype=object)  # NumPy's common unit may not hold them all
    try:
        array = np.asarray(values.to_numpy() if hasattr(values, "to_numpy") else values)
    except ValueError as error:
        raise ValueError(f"{argument} is ragged; pass one value per row") from error
    # One string in a list turns all its other elements into text.
    mixed = array.dtype.kind == "U" and isinstance(values, list | tuple)
    return np.array(values, dtype=object) if mixed else array


def is_missing(value: Any) -> bool:
    return bool(np.ndim(value) == 0 and pd.isna(value))


def to_floats(values: Any, argument: str) -> np.ndarray:
    """Return a new float64 array of the same shape, with NaN for whatever marks a missing value."""
    array = to_numpy(values, argument)
    if array.dtype.kind in "biuf":
        return array.astype(np.float64)
    if array.dtype.kind in "mM":
        raise TypeError(
            f"{argument} holds dates or durations, where numbers are needed; "
            "give it as a number, in units of time_unit"
        )
    result = np.full(array.size, np.nan)
    for row, value in enumerate(array.ravel().tolist()):
        if isinstance(value, numbers.Real | decimal.Decimal | np.bool_):
            result[row] = float(value)
        elif not is_missing(value):
            raise not_a_number(argument, value, row if array.ndim else None)
    return result.reshape(array.shape)


def not_a_number(argument: str, value: Any, row: int | None) -> Exception:
    found = f"{argument} has {value!r}" + ("" if row is None else f" in row {row}")
    if isinstance(value, Variable):
        return TypeError(f"{found}, a tensor inside a list; join the list with pt.stack")
    if not isinstance(value, str):
        return TypeError(f"{found}, which is not a real number; convert it to floats")
    if re.fullmatch(r"\s*[-+]?[\d.]*,[\d,.]+\s*", value):
        return ValueError(
            f"{found}, whose comma may mark decimals or thousands; read the column as numbers, "
            "for example with pd.read_csv(..., decimal=',')"
        )
    return ValueError(
        f"{found}, which is text; convert it with pd.to_numeric "
        "(or, for a loading's labels, with pd.Categorical)"
    )


def as_column(array: Values, argument: str) -> Values:
    """Return one value per row, from values of shape ``()``, ``(n,)`` or ``(n, 1)``."""
    if array.ndim == 0:
        return array[None]
    if array.ndim == 1:
        return array
    value = current_value(array) if isinstance(array, Variable) else array
    shape = current_shape(array) if value is None else value.shape
    if shape[1:] != (1,):
        raise ValueError(
            f"{argument} has shape {shape}, but takes one value per row; pass a single column "
            "(several series go in long format, with group=)"
        )
    return (pt.specify_shape(array, (None, 1)) if isinstance(array, Variable) else array)[:, 0]


def refuse_rows(bad: np.ndarray, values: np.ndarray, argument: str, fault: str, fix: str) -> None:
    """Raise a ValueError that gives the first element where ``bad`` holds, if there is one."""
    if not np.any(bad):
        return
    if np.ndim(values) == 0:
        raise ValueError(f"{argument} is {values}, which is {fault}; {fix}")
    first = tuple(int(i) for i in np.argwhere(bad)[0])
    count = int(np.sum(bad))
    more = f", and so are {count - 1} more" if count > 1 else ""
    place = f"row {first[0]}" if len(first) == 1 else f"position {first}"
    raise ValueError(f"{argument} is {fault} in {place} ({values[first]}){more}; {fix}")


def refuse_wrapped_integers(tensor: Variable, argument: str) -> None:
    """Raise if integers look as if ``pm.Data`` had wrapped them round in a cast to 32 bits."""
    model = current_model()
    for data in data_behind([tensor]):
        values = data.get_value(borrow=True)
        if values.dtype != np.int32 or not values.size:
            continue
        dims: Any = model.named_vars_to_dims.get(data.name, ()) if model is not None else ()
        labels = np.asarray(model.coords.get(dims[0]) if len(dims) == 1 else None)
        shown = labels.dtype.kind in "iu" and np.array_equal(labels.astype(np.int32), values)
        if values.min() < -(2**24) or (shown and not np.array_equal(labels, values)):
            raise ValueError(
                f"{argument} reads pm.Data {data.name!r}, whose integers look wrapped round: "
                "pm.Data keeps 32 bits, which changes values beyond ±2.1e9, such as timestamps in "
                "milliseconds. Give pm.Data floats, as in values.astype(float)"
            )


def refuse_beyond_32_bits(new: np.ndarray, fitted: Variable) -> None:
    """Raise if new points show that ``pm.Data`` wrapped all the fitted x round to 32 bits."""
    wrapped = [data.name for data in data_behind([fitted]) if data.dtype == "int32"]
    known = current_value(fitted) if wrapped and new.size else None
    if known is not None and np.abs(new).min() > 2**32 > 2 * np.abs(known).max():
        raise ValueError(
            f"x is beyond 32 bits, but the fitted x come from pm.Data {wrapped[0]!r}, which wraps "
            "such integers round; give pm.Data floats, as in values.astype(float), and fit again"
        )


def _lists_tensors(values: Any) -> bool:
    """Return whether this is a list, or a list of lists, that holds a tensor."""
    if not isinstance(values, list | tuple):
        return False
    return any(isinstance(value, Variable) or _lists_tensors(value) for value in values)


def to_tensor(values: Any, argument: str) -> TensorVariable:
    """Return a float64 tensor, raising if any value of it that is known is not finite."""
    require_float64()
    if _lists_tensors(values):
        values = pt.stack([to_tensor(value, argument) for value in values])
    if isinstance(values, Variable):
        tensor = pt.cast(pt.as_tensor(as_plain_tensor(values)), "float64")
        refuse_wrapped_integers(tensor, argument)
    else:
        tensor = pt.constant(to_floats(values, argument), dtype="float64")
    if (known := current_value(tensor)) is not None:
        refuse_rows(~np.isfinite(known), known, argument, "not finite", "give it a finite value")
    return tensor


def read_observed(values: Any, *, batched: bool) -> TensorVariable:
    """Return y as a tensor that keeps its NaN, so that PyMC does not split it to impute them.

    Shape ``(n, 1)`` is a column, unless the variable is known to be ``batched``.
    """
    if isinstance(values, Variable):
        array = as_plain_tensor(values)
        refuse_wrapped_integers(array, "observed")
    else:
        array = to_floats(values, "observed")
    known = current_value(array) if isinstance(array, Variable) else array
    if array.ndim == 0 or (not batched and known is not None and known.shape[1:] == (1,)):
        array = as_column(array, "observed")
    tensor = array if isinstance(array, Variable) else pt.constant(array, dtype="float64")
    if (known := current_value(tensor)) is not None:
        refuse_rows(np.isinf(known), known, "observed", "infinite", "mark a missing value with NaN")
    return tensor
