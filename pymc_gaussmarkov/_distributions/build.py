"""From a distribution's arguments to its checked :class:`Spec` and :class:`Inputs`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._distributions.left_out import SeenRows
from pymc_gaussmarkov._distributions.validity.defaults import refuse_contradicted_defaults
from pymc_gaussmarkov._distributions.validity.markov import check_markov_on_each_axis
from pymc_gaussmarkov._distributions.validity.parameters import (
    check_parameters,
    count_groups,
)
from pymc_gaussmarkov._distributions.validity.periods import (
    half_seen_harmonics,
    warn_of_aliasing,
)
from pymc_gaussmarkov._distributions.validity.rows import (
    first_rows,
    is_separable,
    known_rows,
    refuse_contradictions,
    typical_draw,
)
from pymc_gaussmarkov._distributions.validity.steps import (
    require_whole_steps,
)
from pymc_gaussmarkov._inputs.arrays import as_column, require_float64, to_numpy, to_tensor
from pymc_gaussmarkov._inputs.axes import (
    FittedAxis,
    axes_by_name,
    axis_name,
    fit_axis,
    known_axis,
    refuse_unused_unit,
    time_units,
)
from pymc_gaussmarkov._inputs.groups import (
    categories_of,
    group_labels,
    look_up,
    read_group,
    reads_labels,
    warn_of_ids,
)
from pymc_gaussmarkov._inputs.labels import distinct_labels, in_label_order
from pymc_gaussmarkov._inputs.lacking import MissingValues
from pymc_gaussmarkov._inputs.matrices import read_matrix
from pymc_gaussmarkov._inputs.noise import read_noise, read_per_row, require_length
from pymc_gaussmarkov._inputs.points import NUMBERS
from pymc_gaussmarkov._inputs.terms import read_loadings, read_shared, while_levels_stand
from pymc_gaussmarkov._inputs.vectors import Columns, indicated, is_vector, read_vector
from pymc_gaussmarkov._methods import GraphSystem
from pymc_gaussmarkov._priors.hyperpriors import Hyperpriors
from pymc_gaussmarkov._processes.base import END, START, Process, Sum
from pymc_gaussmarkov._processes.constant import Constant
from pymc_gaussmarkov._processes.regression import Regression
from pymc_gaussmarkov._support.graphs import (
    SHIFT,
    current_shape,
    current_value,
    data_behind,
    typical_values,
)
from pymc_gaussmarkov._support.pymc_internals import current_model
from pymc_gaussmarkov._terms.padding import for_these_rows
from pymc_gaussmarkov._terms.spec import Design, Spec, fingerprint
from pymc_gaussmarkov._terms.state_space import GROUPED
from pymc_gaussmarkov._terms.sums import trace_process
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Inputs, Rows, loading_name


@dataclass(frozen=True)
class UserArguments:
    """A distribution's arguments as the user gave them.

    ``noise`` has the three noise arguments, and is None for a latent path.
    """

    process: Process
    x: Any
    group: Any
    group_dim: str | None
    time_unit: Any
    shared: Any
    noise: Mapping[str, Any] | None = None
    offset: Any = 0.0
    loadings: Any = None
    axes: Any = None
    design: Design | None = None


def build(
    given: UserArguments,
    observed: TensorVariable | None = None,
    priors: Hyperpriors | None = None,
    *,
    filtered: bool = True,
) -> tuple[Spec, Inputs]:
    """Check the arguments, and return the variable's fixed description and its input tensors.

    ``priors`` collects the hyperpriors for what was left out. A path that is not ``filtered`` for
    its density is cheap at any size, so its size is not checked.
    """
    require_float64()
    if not isinstance(given.process, Process):
        raise TypeError(
            f"process is a {type(given.process).__name__}; pass one such as "
            "gm.BrownianMotion(...), or gm.from_gp(cov_func) for a pm.gp covariance"
        )
    if given.group is None and given.group_dim is not None:
        raise ValueError("group_dim was given without group; pass each row's group too")
    y = None if observed is None else current_value(observed)
    missing, priors = MissingValues(y), priors or Hyperpriors(None)
    group, has_ids, labels = pt.constant(0, dtype="int64"), False, None
    if given.group is not None:
        filled = missing.fill(given.group, "group")
        labels = _group_labels(filled, given.group_dim, priors)
        group, has_ids = read_group(filled, labels), reads_labels(filled, labels, "group")
    positions = current_value(group)

    names = [term.name for term in given.process._terms]
    along, x, axes = _read_axes(given, names, missing, positions if group.ndim else None)
    axis, points, x_name, _ = along[None]
    (rows,) = current_shape(x)
    if group.ndim:
        require_length(group, "group", rows)
    count = _count(labels, group)
    shared = _read_shared(given, names, labels or range(count), positions)

    loadings, vectors = read_loadings(given.loadings, names), dict[str, Columns]()
    process = _read_vectors(given.process, loadings, vectors, [*shared] if group.ndim else names)
    per_row = {
        **(given.noise or {}),
        "offset": given.offset,
        **{loading_name(name): values for name, values in loadings.items()},
    }
    per_row = {name: missing.fill(values, name) for name, values in per_row.items()}
    for name in loadings:
        argument = loading_name(name)
        if name in vectors:
            loadings[name] = read_matrix(per_row.pop(argument), argument, rows)
        else:
            loadings[name] = read_per_row(per_row[argument], argument, rows)
    offset, noise = read_per_row(per_row["offset"], "offset", rows), to_tensor(0.0, "noise")
    stated = {name: per_row[name] for name in given.noise or () if per_row[name] is not None}
    noise_name, noise = read_noise(stated, rows) if stated else (None, noise)
    inputs = Inputs((), x, group, noise, offset, loadings, axes)
    if observed is not None:
        require_length(observed, "observed", rows)
    copied = {term.name for term in process._terms if not term._has_series} & vectors.keys()

    def paths(name: Any) -> Sequence[Any]:
        if name in copied:
            return vectors[name]
        return getattr(shared[name], "labels", ()) if name in shared else labels or range(count)

    process = Sum(tuple(t._for_groups(given.group_dim, paths(t.name)) for t in process._terms))
    if any(leaf._left_out for leaf in process._leaves) or (given.noise and not stated):
        is_latent = observed is None and not given.noise
        rows_seen = SeenRows(inputs, y, is_latent, along, vectors, shared)
        process, shared = rows_seen.complete(process, priors)
        if given.noise and not stated:
            noise_name, noise = "noise_sigma", rows_seen.default_noise(process, priors)

    shown = " + ".join(map(repr, process._terms))
    placed = (t._on_axis(along.get(t.name, along[None]).axis) for t in process._terms)
    process = Sum(tuple(placed))._in_order(paths)
    traced, parameters = trace_process(process, vectors)
    for term, slot in traced.slots():
        if slot.kind == GROUPED and not slot.name:  # a vector that a process's function closes over
            found = {"a vector in a function": (parameters[slot.position], [0])}
            (parameters[slot.position],) = in_label_order(
                found, paths(term.name), slot.owner
            ).values()
    inputs = inputs.but(parameters=parameters, noise=noise)
    traced = traced.with_rows(loadings, shared, count if group.ndim else None, axes)
    _refuse_on_axes(traced)
    series = _series_terms(traced, loadings, vectors)
    measures_series = any(
        t.has_series and t.levels is None and t.name in series for t in traced.terms
    )
    traced = replace(traced, measures_series=measures_series)
    count_groups(traced, parameters, labels, positions)
    if points is not None and positions is not None and missing.found.keys() & {"x", "group"}:
        inputs = inputs.but(x=pt.constant(_placed(traced, inputs, missing, positions)))
    inputs = inputs.but(group=while_levels_stand(group, given.shared))
    data = data_behind([*inputs.flat(), *[observed] * (observed is not None)])
    on_each = _on_each_axis(process, axes)
    spec = Spec(
        process=traced,
        template=inputs.map(lambda _: None),
        axis=axis,
        points=points if axis.kind != NUMBERS or "group" in missing.found else None,
        x_name=x_name,
        noise=noise_name,
        group_dim=given.group_dim,
        labels=labels,
        has_ids=has_ids,
        data={shared.name: fingerprint(shared.get_value()) for shared in data},
        lacking=missing.found,
        columns=tuple(k for k, v in per_row.items() if k != "noise_cov" and _is_column(v)),
        vectors=vectors,
        series=series,
        noisy=(typical := typical_values([noise], SHIFT)) is not None and bool(typical[0].all()),
        separable=True,
        half_seen=half_seen_harmonics(on_each[None], current_value(x)) if None in on_each else {},
        shown=shown,
        design=given.design,
        axes={name: along[name] for name in axes},
    )
    if (known := known_rows(inputs)) is not None:
        for key, terms in on_each.items():
            refuse_contradicted_defaults(terms, along[key], Rows(known.along(key), known.group))
    check_process(spec, inputs)
    spec = replace(spec, process=for_these_rows(spec.process, known))
    if spec.process.is_shared:
        spec = replace(spec, separable=is_separable(spec, inputs, y))
    if filtered:
        GraphSystem(spec, inputs).check_size()
    _check_rows(spec, inputs, on_each, y)
    return spec, inputs


def _read_axes(
    given: UserArguments, names: Sequence[str | None], missing: MissingValues, group: Any
) -> tuple[dict[str | None, FittedAxis], TensorVariable, dict[str, TensorVariable]]:
    """Return how x and the terms' own axes were given, and then the numbers of x and of those."""
    by_name = axes_by_name(given.axes, names)
    units, along, axes = time_units(given.time_unit, list(by_name)), dict[Any, FittedAxis](), {}
    along[None], x = fit_axis(missing.fill(given.x, "x", group), given.x, units[None], "x")
    for name, values in by_name.items():
        argument = axis_name(name)
        filled = missing.fill(values, argument)
        along[name], axes[name] = fit_axis(filled, values, units[name], argument)
        require_length(axes[name], argument, current_shape(x)[0])
        known_axis(axes[name], name)
    refuse_unused_unit(given.time_unit, along)
    return along, x, axes


def _on_each_axis(process: Process, axes: Collection[str]) -> dict[str | None, Process]:
    by_axis = defaultdict(list)
    for term in process._terms:
        by_axis[term.name if term.name in axes else None].append(term)
    return {name: Sum(tuple(terms)) for name, terms in by_axis.items()}


def _refuse_on_axes(process: TermSum) -> None:
    for term in (process.terms[i] for i in process.on_other_axes):
        if term.tabled or term.width:
            kind = "is several series or coefficients" if term.width else "has long lags"
            raise ValueError(
                f"axes has {term.name!r}, but that {term.label} {kind}, and so must lie on x; pass "
                "its column as x, and the other terms' in axes. For a path for each label, pass "
                "the labels as group="
            )


def _group_labels(group: Any, dim: str | None, priors: Hyperpriors) -> tuple[Any, ...] | None:
    """Return the labels of the groups' coordinate, or else those that the rows hold, if any."""
    model = current_model()
    if dim in getattr(model, "coords", ()) or not reads_labels(group, None, "group"):
        return group_labels(model, dim)
    column = as_column(to_numpy(group, "group"), "group")
    labels = distinct_labels(column, categories_of(group), "group")
    if dim is not None:
        priors.coords[dim] = labels
    return labels


def _placed(
    process: TermSum, inputs: Inputs, missing: MissingValues, group: np.ndarray
) -> np.ndarray:
    """Return x, with each row that lacks its x or its group moved into the process's domain."""
    x = np.array(inputs.x.data)
    group = np.broadcast_to(group, x.shape)
    x[missing.found.get("group", [])] = x[missing.donor_of_group]
    for term, slot in process.slots():
        is_bound = slot.name in (START, END) and "x" in missing.found
        if is_bound and (bound := current_value(inputs.parameters[slot.position])) is not None:
            if slot.per_copy:
                bound = bound.max() if slot.name == START else bound.min()
            bound = bound[term.series(group)] if bound.ndim else bound
            inside = np.maximum(x, bound) if slot.name == START else np.minimum(x, bound)
            x = np.where(missing.found["x"], inside, x)
    return x


def _read_vectors(
    process: Process, loadings: dict[str, Any], vectors: dict[str, Columns], common: Sequence[Any]
) -> Process:
    """Convert the vector terms' ``loadings`` in place, and note their columns in ``vectors``.

    A Constant with such a loading is a Regression, and is one in the result. Only a Regression
    among the ``common`` terms, which groups do not each have, may have a packed loading.
    """
    terms, names = list(process._terms), [term.name for term in process._terms]
    for i, term in enumerate(terms):
        name, is_required = term.name or "", isinstance(term, Regression) or term._has_series
        if is_required and term.name not in loadings:
            wide = "; melt a table that has a column for each series" * term._has_series
            raise ValueError(
                f"the {term._label} {term.name!r} has no loading; give it a name, and pass "
                f"loadings={{name: matrix}}, or a label for each row, to the distribution{wide}"
            )
        if is_required and names.count(name) > 1:
            raise ValueError(
                f"name {name!r} is that of a {term._label} and of another term; rename one"
            )
        if name in vectors or not (
            is_required or (name in loadings and is_vector(loadings[name], name))
        ):
            continue
        if type(term) is Constant and names.count(name) == 1:
            term = terms[i] = Regression(sigma=term.sigma, mu=term.mu, name=name)
        loadings[name], vectors[name] = read_vector(
            loadings[name],
            name,
            loading_name(name),
            series=term._series_count if term._has_series else None,
            may_pack=isinstance(term, Regression) and name in common,
        )
    return sum(terms[1:], terms[0])


def _series_terms(
    process: TermSum, loadings: Mapping[str, Any], vectors: Mapping[str, Columns]
) -> tuple[str, ...]:
    """Return the terms whose loading says which one series each row measures.

    The first of them moves, and names the series' dim. The others have the same loading.
    """
    found = {name: indicated(loadings[name], columns) for name, columns in vectors.items()}
    moving = (t for t in process.terms if found.get(t.name or "") is not None and t.root is None)
    if (first := min(moving, key=lambda term: not term.has_series, default=None)) is None:
        return ()
    lead = str(first.name)
    alike = (
        k for k, read in found.items() if read is not None and set(vectors[k]) == set(vectors[lead])
    )
    measured = {k: look_up(vectors[k], vectors[lead])[found[k]] for k in alike}
    return (lead, *(k for k in measured if k != lead and np.array_equal(measured[k], found[lead])))  # type: ignore[arg-type]


def _count(labels: tuple[Any, ...] | None, group: TensorVariable) -> int:
    if labels is not None:
        return len(labels)
    values = typical_values([group])
    return 1 if values is None else int(values[0].max()) + 1


def _is_column(values: Any) -> bool:
    return (values.ndim if isinstance(values, Variable) else np.ndim(values)) == 2


def _read_shared(
    given: UserArguments, names: Any, labels: Any, group: np.ndarray | None
) -> dict[str, tuple[int, ...]]:
    if given.shared is None:
        return {}
    shared = read_shared(given.shared, names, labels, group)
    if shared and given.group is None:
        raise ValueError("shared was given without group; pass each row's group, or leave it out")
    is_random = isinstance(given.group, Variable) and current_value(given.group) is None
    if shared and is_random and given.group_dim is None:
        raise ValueError("shared needs the number of groups, and group is random; pass group_dim=")
    return shared


def _check_rows(
    spec: Spec, inputs: Inputs, on_each: Mapping[str | None, Process], y: np.ndarray | None
) -> None:
    if (rows := known_rows(inputs)) is not None:
        refuse_contradictions(spec, inputs, y, rows)
        for name, terms in on_each.items():
            warn_of_aliasing(terms, rows.along(name))
        if inputs.group.ndim and spec.labels is None:
            warn_of_ids(rows.group)


def check_process(spec: Spec, inputs: Inputs) -> None:
    """Raise if the rows are outside the process's domain, or if it is not Markov there.

    This checks only what can be told before sampling.
    """
    if (rows := known_rows(inputs)) is not None:
        values = [None if (v := current_value(p)) is None else v[None] for p in inputs.parameters]
        if (lacking := spec.rows_lacking("x", "group")) is not None:
            rows = rows.pick(np.delete(np.arange(rows.size), np.flatnonzero(lacking)))
        check_parameters(spec, values, rows)
        require_whole_steps(spec, rows)
    elif any(term.clock for term in spec.process.terms) and (draw := typical_draw(spec, inputs)):
        require_whole_steps(spec, first_rows(draw))
    for shift in (0.0, SHIFT) if spec.process.user_defined else ():
        if (draw := typical_draw(spec, inputs, shift)) is not None:
            check_markov_on_each_axis(spec.process, draw, first_rows(draw))
