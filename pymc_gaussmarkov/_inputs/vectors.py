"""The loading of a vector term, from a matrix, a table, a sparse matrix or a column of labels.

A matrix with many columns and few entries in a row is *packed*: each row of it is pairs of a value
and the position of its column. Packed rows can be picked, padded and compared as any others can.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_gaussmarkov._inputs.arrays import as_column, refuse_rows, to_floats, to_numpy
from pymc_gaussmarkov._inputs.groups import (
    as_index,
    categories_of,
    is_categorical,
    look_up,
    read_group,
    read_positions,
    reads_labels,
    refuse_near_repeats,
)
from pymc_gaussmarkov._inputs.labels import (
    KEYS,
    Ordered,
    distinct_labels,
    find_labels,
    is_count,
    labels_of,
    listed,
    match,
)
from pymc_gaussmarkov._inputs.matrices import (
    coefficient_labels,
    column_names,
    table_values,
    with_columns_last,
)
from pymc_gaussmarkov._support.graphs import (
    Values,
    as_plain_tensor,
    current_shape,
    current_value,
    picked_entries,
)
from pymc_gaussmarkov._support.pymc_internals import current_model

_FEW_COLUMNS = 32  # which are quicker dense
_MOST_DENSE = 512
# A number as people type it. Letters may come before it only if it has decimals: "S1" is a label.
_QUANTITY = re.compile(r"(\W*|\D*(?=\d+[.,]\d))\d(?:[\d.,' ]*\d)?(?:[eE][-+]?\d+)?(\D*)")


class Columns(Ordered):
    """The labels of a vector term's entries, and how its loading was given."""

    name = ""  # of the term
    dim: str | None = None  # of the model, if the labels are its coordinate
    are_labels = False  # it was a column of these
    are_series = False  # of a VAR or a LinearSDE, so integers may be positions, as for groups
    has_ids = False  # and at the fit they were not
    factors: Mapping[Any, Sequence[Any]] = {}  # the levels of a table's categorical columns
    is_packed = False


def holds_labels(values: Any, name: str | None = None) -> bool:
    """Return whether a column holds labels, and not numbers.

    Categories of 0 and 1 are a dummy. Text that mostly spells numbers in one unit is taken for
    misread numbers, unless the model has a coordinate with the term's name.
    """
    if isinstance(values, Variable | Mapping) or sparse.issparse(values):
        return False
    array = to_numpy(values, "loadings")
    if not array.ndim or array.shape[1:] not in ((), (1,)):
        return False
    if not (is_categorical(values) or array.dtype.kind in "OUST"):
        return False
    distinct = pd.unique(array[~pd.isna(array)].astype(object))
    if is_categorical(values):
        return not set(distinct) <= {0, 1}
    text = [value for value in distinct if isinstance(value, str)]
    numbers = filter(None, map(_QUANTITY.fullmatch, text))
    units = Counter(found[2].strip(" )") for found in numbers)  # "5A" and "5B" are labels
    is_numeric = 2 * max(units.values(), default=0) > len(text)
    return 2 * len(text) > len(distinct) and not (is_numeric and _coordinate(name) is None)


def _coordinate(name: str | None) -> Sequence[Any] | None:
    return None if (model := current_model()) is None else model.coords.get(name)


def _levels(values: Any, name: str | None, argument: str) -> Sequence[Any]:
    """Return the labels' order: the model's, or else the categories', or else sorted."""
    if (levels := _coordinate(name)) is not None:
        if not as_index(levels).is_unique:
            raise ValueError(
                f"the coordinate {name!r} of {argument} repeats a label; list each once"
            )
        refuse_near_repeats(levels, argument, by_case=False)
        return levels
    return distinct_labels(to_numpy(values, argument).ravel(), categories_of(values), argument)


def _indicators(values: Any, levels: Sequence[Any], argument: str) -> sparse.csr_array:
    """Return a matrix with a 1 at each row's label, and a NaN in a row that has none."""
    array = as_column(to_numpy(values, argument), argument)
    codes, distinct = pd.factorize(array)
    known = look_up(distinct, levels)
    known = known if known.min(initial=0) >= 0 else find_labels(as_index(levels), list(distinct))
    positions = np.append(known, 0)[codes]
    fix = f"use one of {listed(levels)}, or fit with it among the categories or in a coordinate"
    refuse_rows(positions < 0, array, argument, "an unknown label", fix)
    entries = np.where(codes < 0, np.nan, 1.0), positions, np.arange(len(array) + 1)
    return sparse.csr_array(entries, shape=(len(array), len(levels)))


def _expanded(table: Any, factors: Mapping[Any, Sequence[Any]], argument: str) -> tuple[Any, list]:
    """Return a table with its categorical columns as indicators, and the labels of all columns."""
    blocks, labels = [], []
    for key in column_names(table) or ():
        column_argument = f"{argument}, column {key!r},"
        if key in factors:
            blocks.append(_indicators(table[key], factors[key], column_argument))
            labels += [f"{key}_{level}" for level in factors[key]]
        else:
            blocks.append(sparse.csr_array(to_floats(table[key], column_argument)[:, None]))
            labels.append(key)
    return sparse.hstack(blocks, format="csr"), labels


def _packed(matrix: sparse.csr_array) -> np.ndarray:
    counts = np.diff(matrix.indptr)
    result = np.zeros((len(counts), max(counts.max(initial=0), 1), 2))
    rows = np.arange(len(counts)).repeat(counts)
    result[rows, np.arange(matrix.nnz) - matrix.indptr[rows]] = np.c_[matrix.data, matrix.indices]
    return result.reshape(len(counts), -1)


def unpack(loading: Values) -> tuple[Values, Values]:
    """Return a packed loading's values, and the positions of their columns."""
    return loading[..., ::2], loading[..., 1::2].astype("int64")


def as_matrix(loading: Values, count: int) -> Values:
    """Return a packed loading as a matrix with so many columns."""
    values, positions = unpack(loading)
    is_there = pt.eq if isinstance(loading, Variable) else np.equal
    return (values[..., None] * is_there(positions[..., None], np.arange(count))).sum(axis=-2)


def packed_whole(matrix: TensorVariable, count: int) -> TensorVariable:
    """Return a dense matrix as a packed one that lists every column."""
    matrix = matrix + np.zeros(count)
    pairs = pt.stack([matrix, 0 * matrix + np.arange(count)], axis=-1)
    return pairs.reshape((*tuple(matrix.shape)[:-1], 2 * count))


def identity(columns: Columns, order: Sequence[Any] | None = None) -> np.ndarray:
    """Return the loading whose row j reads entry j, or the entry with the label ``order[j]``."""
    count = len(columns)
    rows = np.c_[np.ones(count), np.arange(count)] if columns.is_packed else np.eye(count)
    return rows if order is None else rows[look_up(order, columns)]


def _picked_rows(values: Any) -> tuple[TensorVariable, int] | None:
    """Return the index and k if an expression is ``pt.eye(k)[index]``, and otherwise None."""
    if not (picks := picked_entries(values)) or values.ndim != 2:
        return None
    whole, index = picks
    if whole.owner is None or type(whole.owner.op).__name__ != "Eye":
        return None
    rows, columns, diagonal = map(current_value, whole.owner.inputs)
    return (index, int(rows)) if rows is not None and rows == columns and diagonal == 0 else None


def _of_positions(positions: TensorVariable, count: int, *, packed: bool) -> TensorVariable:
    """Return the indicators of positions that can change. One that is out of range gives NaN."""
    is_known = (positions >= 0) & (positions < count)
    ones = pt.switch(is_known, np.float64(1), np.nan)[:, None]
    if packed:
        return pt.concatenate([ones, pt.cast(positions * is_known, "float64")[:, None]], axis=1)
    return ones * pt.eq(positions[:, None], np.arange(count))


def is_vector(values: Any, name: str) -> bool:
    """Return whether a loading makes a plain term into copies: it is labels, or several columns."""
    if holds_labels(values, name):
        return True
    if isinstance(values, Variable):
        return values.ndim == 2 and current_shape(as_plain_tensor(values))[1] != 1
    shape = (
        values.shape if sparse.issparse(values) else to_numpy(values, f"loadings[{name!r}]").shape
    )
    return len(shape) == 2 and shape[1] != 1


def read_vector(
    values: Any, name: str, argument: str, *, series: int | None = None, may_pack: bool = False
) -> tuple[Any, Columns]:
    """Return a vector term's loading at the variable's rows, and its columns.

    A term that has a number of ``series`` takes a column of integers as it would groups. If that
    number is 0, the column says what it is.
    """
    values, factors = with_columns_last(values, name), dict[Any, Sequence[Any]]()
    labels: Sequence[Any] | None = None
    names = None if isinstance(values, xr.DataArray) else column_names(values)
    are_labels = has_ids = holds_labels(values, name)
    is_column = not sparse.issparse(values) and np.ndim(values) == 1
    if series is not None and is_column and not are_labels:
        are_labels, labels = True, _coordinate(name) or categories_of(values) or range(series)
        labels = labels or _series_in(_present(values, argument), argument)
        has_ids = reads_labels(_present(values, argument), labels, argument)
        values = _of_series(values, labels, argument, has_ids)
    elif are_labels:
        labels = _levels(values, name, argument)
        values = _indicators(values, labels, argument)
    elif names and (keys := [key for key in names if holds_labels(values[key])]):
        factors = {key: _levels(values[key], None, argument) for key in keys}
        values, labels = _expanded(values, factors, argument)
    dim, is_packed = name if are_labels and _coordinate(name) else None, False
    if sparse.issparse(values):
        values = sparse.csr_array(values, dtype=float, copy=True)
        values.sum_duplicates()
        count, most = values.shape[1], np.diff(values.indptr).max(initial=0)
        is_packed = may_pack and count > min(max(_FEW_COLUMNS, 8 * most), _MOST_DENSE)
        require_few(count, argument, is_packed)
        if labels is None:
            labels, dim = coefficient_labels(None, name, count)
        values = _packed(values) if is_packed else values.toarray()
    elif picked := _picked_rows(values):  # whose indexing Numba would not check
        labels, dim = coefficient_labels(None, name, picked[1])
        is_packed = may_pack and picked[1] > _FEW_COLUMNS
        values = _of_positions(*picked, packed=is_packed)
    if labels is None:
        given, values = values, table_values(values, argument)
        shape = (
            current_shape(as_plain_tensor(values))
            if isinstance(values, Variable)
            else to_numpy(values, argument).shape
        )
        labels, dim = coefficient_labels(given, name, (shape[1] or 0) if len(shape) > 1 else 1)
    columns = Columns(labels)
    columns.name, columns.dim, columns.factors, columns.is_packed = name, dim, factors, is_packed
    columns.are_labels, columns.are_series, columns.has_ids = (
        are_labels,
        series is not None,
        has_ids,
    )
    columns.is_in_doubt = any(getattr(v, "is_in_doubt", False) for v in (labels, *factors.values()))
    return values, columns


def require_few(count: int, argument: str, is_packed: bool) -> None:
    if count > _MOST_DENSE and not is_packed:
        raise ValueError(
            f"{argument} has {count:,} columns or labels, and the limit is {_MOST_DENSE}; "
            "only a Constant or a Regression that all the groups share can have more"
        )


def _present(values: Any, argument: str) -> Any:
    """Return a column of series without its missing entries. False and True are positions."""
    if isinstance(values, Variable):
        return values
    array = as_column(to_numpy(values, argument), argument)
    kept = (1 * array if array.dtype == bool else array)[~pd.isna(array)]
    return pd.Categorical(kept) if is_categorical(values) else kept


def _series_in(values: Any, argument: str) -> Sequence[Any]:
    """Return the distinct integers of a column. Those from 0 without a gap are positions."""
    known = current_value(values) if isinstance(values, Variable) else values
    if known is None or np.any(known % 1):
        raise ValueError(
            f"{argument} is a column of numbers; pass each row's series as a label or a position"
        )
    found = np.unique(known).astype(int).tolist()
    return range(max(found) + 1) if is_count(found) or isinstance(values, Variable) else found


def _of_series(values: Any, labels: Sequence[Any], argument: str, has_ids: bool) -> Any:
    """Return the indicators of each row's series, which is read as a group is."""
    if isinstance(values, Variable):
        positions = read_group(values, labels, argument, has_ids)
        return _of_positions(positions, len(labels), packed=False)
    array = as_column(to_numpy(values, argument), argument)
    try:
        positions = read_positions(_present(values, argument), labels, argument, has_ids)
    except ValueError as error:
        raise ValueError(
            f"{argument} is out of range for {len(labels)} series; pass each row's series as a "
            f"label ({listed(labels)}){', or as a position from 0' * (not has_ids)}"
        ) from error
    named = np.full(len(array), None, dtype=object)
    named[~pd.isna(array)] = as_index(labels)[positions]
    return _indicators(named, labels, argument)


def _names_entries(values: Any, columns: Columns, argument: str) -> bool:
    """Return whether a scalar or a column at new points says which entry each point reads."""
    if (array := to_numpy(values, argument)).ndim > 1:
        return False
    if is_categorical(values) or pd.api.types.infer_dtype(array.ravel()) == "string":
        return True
    (index,) = labels_of(values) or (None,)
    if index is not None and index.inferred_type == "string" and set(columns) <= set(index):
        return False  # it is one row of weights
    is_position = columns.are_series and array.dtype.kind in "iu"
    leaves_out = not array.ndim and array.item() == 0 and not (is_position or 0 in columns)
    return columns.are_labels and not leaves_out


def at_points(values: Any, columns: Columns, argument: str) -> tuple[Any, bool]:
    """Return labels, a table with categories or a sparse matrix as the fit's loading was stored.

    The second result says whether that was done. Anything else is returned as it is.
    """
    if isinstance(values, Variable):
        if not (columns.are_labels and values.ndim == 1):
            return values, False
        positions = read_group(values, columns, argument, columns.has_ids)
        return _of_positions(positions, len(columns), packed=columns.is_packed), True
    if columns.factors and set(columns.factors) <= set(names := column_names(values) or ()):
        table = pd.DataFrame({k: values[k] for k in names if k in columns or k in columns.factors})
        matrix, labels = _expanded(table, columns.factors, argument)
        values = matrix[:, match(as_index(labels).rename(KEYS), columns, argument)]
    elif not sparse.issparse(values) and _names_entries(values, columns, argument):
        is_numeric = to_numpy(values, argument).dtype.kind in "iuf" and not is_categorical(values)
        if is_numeric and columns.are_series:
            values = _of_series(values, columns, argument, columns.has_ids)
        else:
            values = _indicators(values, columns, argument)
    if not sparse.issparse(values):
        return values, False
    if values.shape[1:] != (len(columns),):
        raise ValueError(
            f"{argument} has shape {values.shape}; pass the fit's {len(columns)} columns"
        )
    values = sparse.csr_array(values, dtype=float)
    return _packed(values) if columns.is_packed else values.toarray(), True


def indicated(loading: TensorVariable, columns: Columns) -> np.ndarray | None:
    """Return the one entry that each row now reads with a weight of 1, if that is so."""
    if columns.is_packed or (known := current_value(loading)) is None:
        return None
    positions = known.argmax(axis=1)
    return positions if np.array_equal(known, np.eye(len(columns))[positions]) else None
