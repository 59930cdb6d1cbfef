"""Coefficients that do not move, with a matrix as their loading."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Constant
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.arrays import refuse_rows
from pymc_gaussmarkov._inputs.labels import in_label_order, is_count, labels_of, to_labelled_tensor
from pymc_gaussmarkov._inputs.noise import covariance_root, require_non_negative
from pymc_gaussmarkov._processes.base import (
    Default,
    Element,
    Factor,
    Factors,
    Parameter,
    Process,
    Square,
)
from pymc_gaussmarkov._processes.units import LeftOut, Scale
from pymc_gaussmarkov._support.graphs import current_shape, current_value

_NO_PATH = (
    "a Regression has a mean and a covariance only with its loading, so it cannot be a factor of a "
    "product, or be asked for them; add it to the process as a term"
)


class _Normal(Process):
    """One of the standard normals that the coefficients are made from."""

    order: Parameter = 0.0

    _label = "Regression"

    def transition(self, x: TensorVariable, x_next: TensorVariable) -> tuple[Square, Square]:
        return 1.0, 0.0

    def state_cov(self, x: TensorVariable) -> Square:
        return 1.0


class Regression(Process):
    """k coefficients from N(mu, Σ), which multiply the columns of the term's loading.

    The loading is required: a matrix of rows × k, as an array, an expression, a pandas or polars
    table, a sparse matrix, or a column of labels. Each group has its own coefficients, unless the
    term is shared. Vectors here have an entry for each coefficient, never for each group. A Series
    or a DataFrame is matched to the table's columns by name.

    Parameters
    ----------
    sigma : tensor_like, optional
        Standard deviations of independent coefficients: one for all, or one each.
    mu : tensor_like, default 0
        Their means.
    cov, chol : tensor_like, optional
        Σ, or its lower Cholesky factor. Give at most one of ``sigma``, ``cov`` and ``chol``.
        Without any, coefficients that all rows share are wide, and others get a hyperprior.
    name : str
        What ``loadings=``, ``shared=`` and ``component=`` call this term.
    """

    def __init__(
        self,
        *,
        sigma: Any = None,
        mu: Any = Default(0.0),  # noqa: B008  # it is immutable
        cov: Any = None,
        chol: Any = None,
        name: str | None = None,
    ) -> None:
        given = {"sigma": sigma, "cov": cov, "chol": chol, "mu": mu}
        given = {k: v for k, v in given.items() if not (v is None or isinstance(v, LeftOut))}
        if len(kinds := [key for key in given if key != "mu"]) > 1:
            found = " and ".join(kinds)
            raise ValueError(f"pass only one of sigma, cov and chol to Regression (got {found})")
        tensors = {
            key: read_prior(key, value, f"{key} of Regression") for key, value in given.items()
        }
        if isinstance(mu, Default):
            tensors["mu"].tag.is_default = True
        vars(self).update(name=name, _tensors=tensors)
        self.__post_init__()

    @property
    def _parameters(self) -> dict[str, Any]:
        return vars(self)["_tensors"]

    @property
    def _per_group(self) -> dict[str, Any]:
        return {}

    @property
    def _left_out(self) -> dict[str, LeftOut]:
        return {} if self._parameters.keys() - {"mu"} else {"sigma": Scale()}

    def _with(self, **values: Any) -> Process:
        return Regression(**self._parameters | values, name=self.name)

    def _prior(self, columns: Sequence[Any]) -> tuple[TensorVariable, TensorVariable]:
        """Return a root of Σ, which is a vector if Σ is diagonal, and the mean."""
        k, owner = len(columns), f"Regression {self.name!r}"
        given = {key: (v, [0, 1] if key == "cov" else [0]) for key, v in self._parameters.items()}
        tensors = in_label_order(given, columns, owner)
        for key, tensor in tensors.items():
            argument = f"{key} of {owner}"
            shape = current_shape(tensor)
            if set(shape) - {None, k}:
                raise ValueError(
                    f"{argument} has shape {shape}, but its loading has {k} columns; give it an "
                    "entry for each coefficient, not for each group"
                )
            if tensor.ndim:
                tensors[key] = pt.specify_shape(tensor, (k,) * tensor.ndim)
            else:
                is_fixed = isinstance(tensor, Constant)
                tensors[key] = (
                    pt.constant(np.full(k, tensor.data)) if is_fixed else pt.full(k, tensor)
                )
        if "sigma" in tensors:
            root = tensors["sigma"]
            root = root if isinstance(root, Constant) else pt.switch(root < 0, np.nan, root)
        elif isinstance(cov := tensors.get("cov"), Constant):
            root = pt.constant(covariance_root(cov.data))
        else:
            root = tensors["chol"] if cov is None else pt.linalg.cholesky(0.5 * (cov + cov.T))
        return root, tensors["mu"]

    def _copies(self, count: int) -> Factors:
        return (Factor(_Normal(), {"order": pt.constant(np.arange(count, dtype=float))}),)

    def _mean(self, x: TensorVariable) -> Element:
        raise TypeError(_NO_PATH)

    def _cov(self, low: TensorVariable, high: TensorVariable) -> Element:
        raise TypeError(_NO_PATH)

    def _has_mean(self) -> bool:
        raise TypeError(_NO_PATH)


def read_prior(key: str, value: Any, argument: str, *, by_group: bool = False) -> TensorVariable:
    """Return the checked ``sigma``, ``mu``, ``cov`` or ``chol`` of a vector.

    With ``by_group``, a matrix may have a first axis of groups.
    """
    if isinstance(value, tuple) and value and getattr(value[0], "ndim", 0) == 2:
        raise ValueError(f"{argument} is a tuple; pass the first result of pm.LKJCholeskyCov")
    if isinstance(value, pd.DataFrame) and not isinstance(value.index, pd.RangeIndex):
        if set(value.index) != set(value.columns):
            raise ValueError(f"{argument} has other rows than columns; label them alike")
        value = value.loc[value.columns]
    tensor = to_labelled_tensor(value, argument)
    shape, known = current_shape(tensor), current_value(tensor)
    if key in ("sigma", "mu") and tensor.ndim > 1:
        raise ValueError(f"{argument} has shape {shape}; pass a scalar, or one per coefficient")
    is_square = tensor.ndim in (2, 2 + by_group) and len(set(shape[-2:]) - {None}) < 2
    if key in ("cov", "chol") and not is_square:
        raise ValueError(
            f"{argument} has shape {shape}; pass a square matrix (pm.math.expand_packed_triangular "
            "unpacks a factor, and pt.diag makes one from independent scales)"
        )
    labels = labels_of(tensor)
    named = [axis for axis in labels[-2:] if axis is not None and not is_count(axis)]
    if key in ("cov", "chol") and len(named) == 1:  # one labelled axis serves for both
        tensor = pt.constant(tensor.data) if isinstance(tensor, Constant) else tensor.copy()
        tensor.tag.labels = (*labels[:-2], named[0], named[0])
    if key == "sigma":
        require_non_negative(tensor, argument)
    elif key == "cov" and known is not None:
        for matrix in known.reshape(-1, *known.shape[-2:]):
            covariance_root(matrix, argument)
    elif key == "chol" and known is not None:
        refuse_rows(np.triu(known, 1) != 0, known, argument, "not zero", "pass the lower factor")
    return tensor
