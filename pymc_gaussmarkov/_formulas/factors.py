"""How a formula's grouping factors become a variable's ``group``, ``shared`` and labels."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_gaussmarkov._inputs.groups import as_index, categories_of
from pymc_gaussmarkov._inputs.labels import distinct_labels, spelled_alike


def _look_up(column: Any, labels: pd.Index) -> np.ndarray:
    """Return each value's position among the labels, or −1. 308 is "308", as a file may make it."""
    codes, distinct = pd.factorize(np.asarray(column, dtype=object))
    found = labels.astype(object).get_indexer(pd.Index(distinct, dtype=object))
    if found.min() < 0 and (loose := spelled_alike(labels)).is_unique:
        found = np.where(found < 0, loose.get_indexer(spelled_alike(distinct)), found)
    return found[codes]


class Factors(NamedTuple):
    """The labels of each factor, and the groups, which are the combinations that rows have.

    A factor that is not among the groups' is crossed with them, and is a loading of labels.
    """

    labels: Mapping[str, pd.Index]
    groups: pd.DataFrame  # the position of each group's label, for each factor

    @classmethod
    def fit(cls, columns: Mapping[str, Any], needing_groups: Collection[str]) -> Factors:
        """Return the factors. The groups take the largest, and any with more than an intercept."""
        labels = {
            name: as_index(
                distinct_labels(np.asarray(column, dtype=object), categories_of(column), name)
            )
            for name, column in columns.items()
        }
        codes = cls(labels, pd.DataFrame()).codes(columns)
        taken = {*needing_groups, *sorted(labels, key=lambda name: len(labels[name]))[-1:]}
        count = len(codes[list(taken)].drop_duplicates())
        nested = [k for k in labels if len(codes[list({*taken, k})].drop_duplicates()) == count]
        nested.sort(key=lambda name: -len(labels[name]))
        return cls(labels, codes[nested].drop_duplicates().sort_values(nested, ignore_index=True))

    def codes(self, columns: Mapping[str, Any]) -> pd.DataFrame:
        return pd.DataFrame({k: _look_up(columns[k], labels) for k, labels in self.labels.items()})

    def extended(self, columns: Mapping[str, Any]) -> Factors:
        """Return the factors with any labels and groups that are new after the fitted ones."""
        labels, codes = dict(self.labels), self.codes(columns)
        for name in (name for name in labels if codes[name].min() < 0):
            new = pd.unique(np.asarray(columns[name], dtype=object)[codes[name] < 0])
            labels[name] = as_index([*labels[name], *new])
        codes = self._replace(labels=labels).codes(columns)[self.groups.columns]
        groups = pd.concat([self.groups, codes]).drop_duplicates(ignore_index=True)
        is_same = len(groups) == len(self.groups) and all(
            labels[k] is v for k, v in self.labels.items()
        )
        return self if is_same or not labels else Factors(labels, groups)

    def is_own(self, name: str) -> bool:
        """Return whether each group has a label of its own."""
        return name in self.groups and len(self.labels[name]) == len(self.groups)

    def levels(self, name: str) -> pd.Series:
        """Return each group's label."""
        values = pd.Categorical.from_codes(self.groups[name], self.labels[name])
        return pd.Series(values, self.group_labels(), name=name)

    def group_labels(self) -> pd.Index:
        """Return the first factor's labels if they tell the groups apart, or else all joined."""
        each = [self.labels[name][self.groups[name]] for name in self.groups]
        labels = each[0] if self.is_own(self.groups.columns[0]) else joined(each)
        return as_index(labels).rename(self.dim)

    @property
    def dim(self) -> str:
        first = self.groups.columns[0]
        return first if self.is_own(first) else ":".join(self.groups.columns)

    def group(self, codes: pd.DataFrame) -> np.ndarray:
        """Return the position of each row's group."""
        known, wanted = (
            pd.MultiIndex.from_frame(table[self.groups.columns]) for table in (self.groups, codes)
        )
        return known.get_indexer(wanted)

    def column(self, codes: pd.DataFrame, name: str) -> pd.Categorical:
        """Return each row's label. Labels of 0 and 1 become text, or they would be a dummy."""
        labels = self.labels[name]
        return pd.Categorical.from_codes(
            codes[name], labels.astype(str) if set(labels) <= {0, 1} else labels
        )

    def indicators(self, codes: pd.DataFrame, name: str) -> sparse.csr_array:
        return sparse.eye_array(len(self.labels[name]), format="csr")[codes[name].to_numpy()]


def joined(columns: Any) -> Any:
    """Return one column as it is, and several as text such as ``a:b``."""
    if len(columns) == 1:
        return columns[0]
    return np.array([":".join(map(str, row)) for row in zip(*columns, strict=True)], dtype=object)
