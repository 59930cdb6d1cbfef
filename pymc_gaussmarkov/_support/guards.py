"""Checks that a compiled function makes as it runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor import ifelse
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Constant, ancestors
from pytensor.raise_op import CheckAndRaise

from pymc_gaussmarkov._support.graphs import as_plain_tensor, substitute


def checked(check: CheckAndRaise, holds: Any) -> Any:
    """Zero, or an error. JAX drops the check, and gets NaN."""
    return check(pt.switch(holds, 0.0, np.nan), holds)


def equals(tensor: Any, value: np.ndarray) -> Any:
    """Whether a tensor of any shape is this array, as a tensor."""
    # The padding makes the shapes agree, so that a difference in size is no error.
    padded = pt.concatenate([as_plain_tensor(tensor).ravel(), value.ravel()])[: value.size]
    same = pt.eq(padded, value.ravel()) | (pt.isnan(padded) & np.isnan(value.ravel()))
    return pt.eq(as_plain_tensor(tensor).size, value.size) & pt.all(same)


def implies(condition: Any, claim: Any, given: Sequence[Any]) -> Any:
    """The claim is evaluated only if the condition holds. It reads the graphs of those ``given``.

    It is a graph apart, or any operation that overwrites one of its inputs would wait for it.
    """
    outside = set(ancestors([condition, *given]))
    read = (v for v in ancestors([condition, claim], blockers=outside) if v in outside)
    inner = {v: v.type() for v in read if not isinstance(v, Constant)}
    whole = substitute([ifelse(condition, claim, np.True_)], inner, ())
    return OpFromGraph([*inner.values()], whole, connection_pattern=[[False]] * len(inner))(*inner)
