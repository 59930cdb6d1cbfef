"""Which series each row of a panel belongs to."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._graphs import current_value
from pymc_gaussmarkov._inputs.arrays import as_column, refuse_rows, to_floats, to_numpy


def group_labels(model: Any, group_dim: str | None) -> tuple[Any, ...] | None:
    """The model's coordinate, or positions if the dim has only a length."""
    if group_dim is None:
        return None
    if model is None or group_dim not in model.coords:
        raise ValueError(
            f"group_dim is {group_dim!r}, which is not a coordinate of the model; "
            f"declare it with pm.Model(coords={{{group_dim!r}: labels}})"
        )
    labels = model.coords[group_dim]
    if labels is None:
        return tuple(range(int(np.asarray(current_value(model.dim_lengths[group_dim])))))
    if len(set(labels)) < len(labels):
        raise ValueError(
            f"group_dim {group_dim!r} has repeated labels; its coordinate must list each group once"
        )
    return tuple(labels)


def read_positions(group: Any, labels: Sequence[Any] | None, argument: str = "group") -> np.ndarray:
    """Integers are positions. Anything else, and any categorical, is looked up in ``labels``."""
    array = as_column(to_numpy(group, argument), argument)
    refuse_rows(pd.isna(array), array, argument, "missing", "give every row a group")
    categorical = isinstance(getattr(group, "dtype", None), pd.CategoricalDtype)
    numeric = pd.api.types.infer_dtype(array) in ("integer", "floating", "empty") or not array.size
    if numeric and not categorical:
        numbers = to_floats(array, argument)
        as_labels = "numbers are positions from 0; to use them as labels, pass a pd.Categorical"
        refuse_rows(numbers != np.floor(numbers), array, argument, "not a whole number", as_labels)
        outside = (numbers < 0) | (numbers >= (2**31 if labels is None else len(labels)))
        fault = "out of range" + ("" if labels is None else f" for {len(labels)} groups")
        refuse_rows(outside, array, argument, fault, as_labels)
        return numbers.astype(np.int64)
    if labels is None:
        raise ValueError(
            f"{argument} holds labels such as {array[:1].tolist()}, but the variable has no "
            "group_dim to look them up in; pass group_dim=, or integer positions"
        )
    positions = pd.Index(labels, tupleize_cols=False).get_indexer(
        pd.Index(array, tupleize_cols=False)
    )
    known = ", ".join(map(str, labels[:5])) + (", ..." if len(labels) > 5 else "")
    fix = f"use one of the group_dim coordinate's labels ({known}), or add it there"
    refuse_rows(positions < 0, array, argument, "an unknown label", fix)
    return positions.astype(np.int64)


def read_group(group: Any, labels: Sequence[Any] | None) -> TensorVariable:
    """Positions as an int64 tensor."""
    if not isinstance(group, Variable):
        return pt.constant(read_positions(group, labels), dtype="int64")
    tensor = as_column(pt.as_tensor(group), "group")
    if not tensor.dtype.startswith(("int", "uint")):
        raise TypeError(
            f"group is a tensor of {tensor.dtype}; pass an array of integers to pm.Data"
        )
    if (known := current_value(tensor)) is not None:
        read_positions(known, labels)
    return pt.cast(tensor, "int64")
