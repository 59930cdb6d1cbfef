"""From a distribution's arguments to its checked :class:`Spec` and :class:`Tensors`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._conditioning.checks import check_parameters, count_groups
from pymc_gaussmarkov._conditioning.markov import check_markov
from pymc_gaussmarkov._graphs import current_shape, current_value, data_behind, typical_values
from pymc_gaussmarkov._inputs.arrays import as_column, require_float64, to_tensor
from pymc_gaussmarkov._inputs.axis import Axis
from pymc_gaussmarkov._inputs.groups import group_labels, read_group
from pymc_gaussmarkov._inputs.noise import read_noise, read_per_row, require_length
from pymc_gaussmarkov._inputs.points import NUMBERS, read_points
from pymc_gaussmarkov._kalman.rows import sort_order
from pymc_gaussmarkov._kalman.tracing import trace_process
from pymc_gaussmarkov._processes.base import Process
from pymc_gaussmarkov._spec import Spec, Tensors, fingerprint


def build(
    process: Process,
    x: Any,
    noise: Mapping[str, Any] | None,
    offset: Any,
    group: Any,
    group_dim: str | None,
    time_unit: Any,
    observed: TensorVariable | None = None,
) -> tuple[Spec, Tensors]:
    """``noise`` has the three noise arguments, and is None for a latent path."""
    require_float64()
    if not isinstance(process, Process):
        raise TypeError(
            f"process is a {type(process).__name__}; pass one such as gm.BrownianMotion(...), "
            "or gm.from_gp(cov_func) for a pm.gp covariance"
        )
    x_name = getattr(x, "name", None)
    points = None if isinstance(x, Variable) else read_points(x, "x")
    if points is not None and len(points.values) == 0:
        raise ValueError("x is empty; pass at least one row (its y may be missing)")
    axis = Axis.fit(points, time_unit)
    x = as_column(to_tensor(x if points is None else axis.to_numbers(points, "x"), "x"), "x")
    (rows,) = current_shape(x)

    if group is None and group_dim is not None:
        raise ValueError("group_dim was given without group; pass each row's group too")
    labels = group_labels(pm.Model.get_context(error_if_none=False), group_dim)
    group = pt.constant(0, dtype="int64") if group is None else read_group(group, labels)
    if group.ndim:
        require_length(group, "group", rows)
    noise_name, noise_value = read_noise(noise, rows) if noise else (None, to_tensor(0.0, "noise"))

    traced, parameters = trace_process(process._on_axis(axis))
    tensors = Tensors(parameters, x, group, noise_value, read_per_row(offset, "offset", rows))
    known = known_rows(tensors)
    count_groups(traced, parameters, labels, current_value(group))
    data = data_behind([*tensors.pack(), *[observed] * (observed is not None)])
    spec = Spec(
        process=traced,
        axis=axis,
        dates=None if axis.kind == NUMBERS else points,
        x_name=x_name if isinstance(x_name, str) else None,
        noise=noise_name,
        group_dim=group_dim,
        order=np.empty(0, dtype=np.int64) if known is None else sort_order(*known),
        data={shared.name: fingerprint(shared.get_value()) for shared in data},
    )
    if observed is not None:
        require_length(observed, "observed", rows)
        if known is not None:
            _refuse_contradictions(spec, tensors, observed, *known)
    check_process(spec, tensors)
    return spec, tensors


def check_process(spec: Spec, tensors: Tensors) -> None:
    """As far as can be told before sampling: the rows are in its domain, and it is Markov there."""
    if (known := known_rows(tensors)) is not None:
        values = [None if (v := current_value(p)) is None else v[None] for p in tensors.parameters]
        check_parameters(spec.process, spec.axis, values, *known)
    if spec.process.user_defined:
        _check_markov_at_typical_values(spec, tensors)


def known_rows(tensors: Tensors) -> tuple[np.ndarray, np.ndarray] | None:
    """x and each row's group as they now stand, unless they are random."""
    x, group = current_value(tensors.x), current_value(tensors.group)
    return None if x is None or group is None else (x, np.broadcast_to(group, x.shape))


def _refuse_contradictions(
    spec: Spec, tensors: Tensors, observed: TensorVariable, x: np.ndarray, group: np.ndarray
) -> None:
    y, noise, offset = map(current_value, (observed, tensors.noise, tensors.offset))
    if tensors.offset.ndim == 0:
        offset = np.zeros(())
    if y is None or noise is None or offset is None:
        return
    exact = np.broadcast_to((np.diagonal(noise) if spec.dense else noise) == 0, x.shape)
    for series in y.reshape(-1, len(x)):
        rows = spec.order[(exact & ~np.isnan(series))[spec.order]]
        f, size = (series - offset)[rows], (np.abs(series) + np.abs(offset))[rows]
        tied = (np.diff(x[rows]) == 0) & (np.diff(group[rows]) == 0)
        clashes = np.flatnonzero(tied & (np.abs(np.diff(f)) > 1e-12 * size[1:]))
        if len(clashes):
            i, j = rows[clashes[0] : clashes[0] + 2]
            raise ValueError(
                f"observed has two different noise-free values at x = {spec.axis.show(x[i])}: "
                f"{series[i]} in row {i} and {series[j]} in row {j}; allow some noise, or drop one"
            )


def _check_markov_at_typical_values(spec: Spec, tensors: Tensors) -> None:
    # A support point of zero could switch off the very term that is not Markov.
    for shift in (0.0, 0.0625):
        values = typical_values(tensors.pack(), shift)
        if values is None:
            return
        parameters, x, group, noise, _ = Tensors.unpack(values)
        smallest = np.min(np.diagonal(noise) if spec.dense else spec.noise_variance(noise))
        check_markov(
            spec.process,
            [value[None] for value in parameters],
            x,
            np.broadcast_to(group, x.shape),
            smallest,
        )
