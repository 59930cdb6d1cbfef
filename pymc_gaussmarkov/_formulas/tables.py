"""A user's table as pandas columns of plain types."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_gaussmarkov._inputs.arrays import from_arrow, refuse_rows, to_floats, to_numpy
from pymc_gaussmarkov._inputs.groups import categories_of, is_categorical
from pymc_gaussmarkov._inputs.labels import distinct_labels, listed
from pymc_gaussmarkov._inputs.matrices import column_names, is_table
from pymc_gaussmarkov._inputs.vectors import holds_labels


def _in_pandas(column: Any) -> Any:
    values = to_numpy(column := from_arrow(column), "data")
    if is_categorical(column):
        return pd.Categorical(values, categories_of(column))
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(values, tz="UTC").tz_convert(zone)
    return column.array if isinstance(column, pd.Series) else values


def read_table(data: Any) -> pd.DataFrame:
    """Return a pandas table, in which a named index is a column too."""
    if hasattr(data, "collect") or not is_table(data):  # a lazy one has no rows yet
        raise TypeError(f"data is a {type(data).__name__}; pass a pandas or polars DataFrame")
    if isinstance(data, Mapping):
        data = pd.DataFrame(data, index=None if any(map(np.ndim, data.values())) else [0])
    if not isinstance(data, pd.DataFrame):
        data = pd.DataFrame({name: _in_pandas(data[name]) for name in column_names(data) or ()})
    if data.columns.has_duplicates:
        name = data.columns[data.columns.duplicated()][0]
        raise ValueError(f"data has two columns called {name!r}; rename or drop one")
    if not len(data):
        raise ValueError("data has no rows; pass a table with at least one")
    table = data.copy()
    for name in (name for name in data.index.names if name is not None and name not in data):
        table[name] = data.index.get_level_values(name)
    is_plain = data.index.is_unique and data.index.nlevels == 1
    return table.rename_axis(None) if is_plain else table.reset_index(drop=True)


def _plain(column: pd.Series, argument: str, is_effect: bool) -> pd.Series:
    """Return a column as numbers, dates or labels. Text that spells numbers is no effect."""
    if isinstance(column.dtype, pd.ArrowDtype):
        column = pd.Series(from_arrow(column))
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()
    elif column.dtype.kind in "biuf":
        return pd.Series(
            np.array(column.tolist())
            if not isinstance(column.dtype, np.dtype)
            else column.to_numpy()
        )
    elif column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        if is_effect:
            raise ValueError(
                f"{argument} holds dates or durations, which are no effect as they stand; write "
                f"trend({column.name}), or make a column of numbers or labels from them"
            )
        return column.reset_index(drop=True)
    elif (kind := pd.api.types.infer_dtype(column)) in ("boolean", "integer"):
        return column.infer_objects().reset_index(drop=True)
    elif kind in ("floating", "decimal", "mixed-integer-float") or (
        is_effect and not holds_labels(column)
    ):
        return pd.Series(to_floats(column, argument))
    distinct_labels(column.to_numpy(), None, argument)  # which refuses one label, typed two ways
    return column.reset_index(drop=True)


def read_columns(
    table: pd.DataFrame, names: Collection[str], effects: Collection[str], is_kept: Any = True
) -> pd.DataFrame:
    """Return these columns at the rows that are kept, where none may have a gap."""
    columns, is_kept = {}, np.broadcast_to(is_kept, len(table))
    for name in sorted(names):
        if name not in table:
            raise ValueError(
                f"data lacks the formula's column {name!r}, and has {listed(table.columns)}; add it"
            )
        column, argument, fix = table[name], f"column {name!r}", "fill it in, or drop that row"
        refuse_rows(column.isna().to_numpy() & is_kept, column.to_numpy(), argument, "missing", fix)
        columns[name] = _plain(column[is_kept], argument, name in effects)
    return pd.DataFrame(columns, index=range(is_kept.sum()))


def read_numbers(values: Any, rows: int, argument: str) -> np.ndarray:
    numbers = np.broadcast_to(to_floats(values, argument), rows)
    refuse_rows(~np.isfinite(numbers), numbers, argument, "not finite", "mend or drop that row")
    return numbers
