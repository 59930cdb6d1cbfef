"""What a Gauss–Markov variable is made of, apart from the values that fill it."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_gaussmarkov._inputs.axes import FittedAxis
from pymc_gaussmarkov._inputs.axis import Axis
from pymc_gaussmarkov._inputs.points import Points
from pymc_gaussmarkov._inputs.vectors import Columns
from pymc_gaussmarkov._terms.terms import Term, TermSum
from pymc_gaussmarkov._terms.values import Inputs, Level

WITHOUT_VARIANCE = "some rows have neither noise nor variance of their own"


class TableRows(NamedTuple):
    """A table's rows, as the arguments of a helper."""

    index: Any
    points: Points
    x: np.ndarray  # the points' numbers
    group: np.ndarray  # positions
    loadings: Mapping[str, Any]
    offset: np.ndarray
    axes: Mapping[str, np.ndarray]  # as numbers


class Reading(NamedTuple):
    new: TableRows
    fitted: TableRows
    # The variable with more groups or labels, if the table has some that were not fitted.
    variable: tuple[Spec, Inputs] | None


class Design(Protocol):
    """What turns a table into a variable's arguments."""

    rows: TableRows  # that were fitted
    smooths: Sequence[str]  # the terms that are reported less their means
    level: Level | None

    @property
    def constant_loadings(self) -> Mapping[str, Any]:
        """Return the loadings that need no table, as an intercept's does not."""

    def read(self, data: Any, model: Any) -> Reading: ...


@dataclass(frozen=True, eq=False)
class Spec:
    """All that is fixed when the variable is built. It refers to no variable of the model."""

    process: TermSum
    template: Inputs  # with None for each value
    axis: Axis
    points: Points | None  # x as given, if the inputs' x does not show that
    x_name: str | None  # of the Series, DataArray or pm.Data that held x
    noise: str | None  # the argument's name; None for a latent path
    group_dim: str | None
    labels: tuple[Any, ...] | None  # of the groups, as they then stood
    has_ids: bool  # the groups were given as labels, and not as positions
    data: Mapping[str, str]  # the fingerprint of each pm.Data behind the inputs
    lacking: Mapping[str, np.ndarray]  # by input, the rows without y where a value stands in
    columns: tuple[str, ...]  # the per-row arguments that came with shape (n, 1)
    vectors: Mapping[str, Columns]  # the labels of each vector term's entries, by its name
    series: tuple[str, ...]  # the terms whose loading says which one series each row measures
    noisy: bool  # every row has noise at typical values of the model's variables
    separable: bool | None  # every row has variance apart from the shared terms; None if unknown
    half_seen: Mapping[str | None, int]  # by a season's name, a harmonic too fast for regular x
    shown: str  # the process, as a printed model shows it
    design: Design | None  # if it was made from a formula
    axes: Mapping[str, FittedAxis]  # of the terms that have an x of their own

    def axis_of(self, term: Term) -> Axis:
        return self.axis if term.axis is None else self.axes[term.axis].axis

    def inputs(self, values: Iterable[Any]) -> Inputs:
        return self.template.filled(values)

    @property
    def correlated(self) -> bool:
        """Return whether the noise is a covariance matrix."""
        return self.noise == "noise_cov"

    def with_variance(self, inputs: Inputs) -> Inputs:
        """Return the inputs with the noise as variances.

        A negative standard deviation stays negative, and so invalid.
        """
        noise = inputs.noise
        return inputs.but(noise=noise * abs(noise)) if self.noise == "noise_sigma" else inputs

    def with_own_variance(self, inputs: Inputs) -> Inputs:
        """Return the inputs with each row's noise variance, which is the diagonal of a
        ``noise_cov``.
        """
        if self.correlated:
            return inputs.but(noise=inputs.noise.diagonal(axis1=-2, axis2=-1))
        return self.with_variance(inputs)

    @property
    def obstacle(self) -> str | None:
        """Return what keeps groups that share terms from being taken one by one, or None."""
        if self.correlated:
            return "noise_cov links them"
        if self.separable is False:
            return WITHOUT_VARIANCE
        return None

    def rows_lacking(self, *names: str) -> np.ndarray | None:
        """Return which rows lack any of these inputs, or any at all if none is named.

        It is None if no row does.
        """
        masks = [m for name, m in self.lacking.items() if not names or name.startswith(names)]
        return np.any(masks, axis=0) if masks else None


def fingerprint(values: np.ndarray) -> str:
    return hashlib.sha256(
        repr(values.shape).encode() + np.ascontiguousarray(values).tobytes()
    ).hexdigest()
