"""A path at the rows that a model's data now describe, given the rows that were fitted."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

import numpy as np
from pymc import Model
from pytensor.graph import Apply
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._distributions.conditional_op import (
    ConditionalInputs,
    ConditionalSpec,
    DrawnGivenData,
)
from pymc_gaussmarkov._distributions.panel import Panel
from pymc_gaussmarkov._distributions.validity.periods import warn_between_steps
from pymc_gaussmarkov._inputs.arrays import refuse_rows
from pymc_gaussmarkov._inputs.groups import look_up
from pymc_gaussmarkov._inputs.labels import listed
from pymc_gaussmarkov._inputs.noise import covariance_root
from pymc_gaussmarkov._inputs.vectors import Columns, unpack
from pymc_gaussmarkov._posterior.predictive.labels import Coordinates
from pymc_gaussmarkov._support.pymc_internals import logp_dispatch, support_point_dispatch
from pymc_gaussmarkov._terms.spec import Spec
from pymc_gaussmarkov._terms.terms import Slot
from pymc_gaussmarkov._terms.values import Inputs


class PredictiveInputs(NamedTuple):
    y: Any  # the data, or the draw of a latent path
    fitted: Inputs
    present: Inputs  # of its parameters, only the entries for new groups are read

    @property
    def x(self) -> Any:
        return self.present.x

    def flat(self) -> list[Any]:
        return [self.y, *self.fitted.flat(), *self.present.flat()]


def slots_by_group(spec: Spec) -> list[Slot]:
    """Return the parameters that have a value for each group."""
    return [s for term, s in spec.process.slots() if s.by_group and term.levels is None]


def _groups_last(slot: Slot, *inputs: Inputs) -> list[np.ndarray]:
    return [np.moveaxis(each.parameters[slot.position], slot.group_axis, -1) for each in inputs]


@dataclass(frozen=True, eq=False)
class PredictiveSpec:
    """What is fixed about a predicted variable, and how it is drawn."""

    name: str
    conditional: ConditionalSpec
    panel: Panel | None
    has_ids: bool  # the present groups are labels, and not positions
    coordinates: Coordinates
    fixed_dim: str | None  # of the rows, if no pm.Data can change their x
    model: Model  # a copy of the fitted one, to compare a trace with
    reads_data: Sequence[Slot]  # the parameters by group that read pm.Data of their own
    _warned: set[bytes] = field(default_factory=set)

    def inputs(self, values: Iterable[Any]) -> PredictiveInputs:
        rest, spec = iter(values), self.conditional.fitted
        return PredictiveInputs(next(rest), spec.inputs(rest), spec.inputs(rest))

    def draw(
        self, values: Sequence[np.ndarray], rng: np.random.Generator, count: int
    ) -> np.ndarray:
        """Return ``count`` joint draws at the present rows, for one draw of the inputs."""
        spec, (y, fitted, present) = self.conditional.fitted, self.inputs(map(np.asarray, values))
        self._check(present, fitted)
        group, fitted = self._groups(fitted, present)
        loadings = {
            k: self._in_fitted_order(v, spec.vectors.get(k)) for k, v in present.loadings.items()
        }
        x, present = present.x, present.but(group=group, loadings=loadings)
        at_fit, now = ([v.x, v.group, *v.columns.values()] for v in (fitted, present))
        is_known = spec.noise is None and not np.isnan(y).any()
        if is_known and all(map(np.array_equal, at_fit, now)):
            return np.tile(y, (count, 1))
        loadings = {
            name: np.broadcast_to(loading, (len(x), *loading.shape[1:]))
            for name, loading in present.loadings.items()
        }
        at_points = ConditionalInputs(
            y, x, np.broadcast_to(group, x.shape), loadings, dict(present.axes), fitted
        )
        paths = self.conditional.draw(at_points.flat(), rng, count) + present.offset
        noise, white = spec.with_variance(present).noise, rng.standard_normal(paths.shape)
        paths += white @ covariance_root(noise).T if spec.correlated else np.sqrt(noise) * white
        lacking = spec.rows_lacking()
        is_kept = lacking is not None and len(lacking) == len(x)
        return np.where(lacking, np.nan, paths) if is_kept else paths  # type: ignore[arg-type]

    def _check(self, present: Inputs, fitted: Inputs) -> None:
        spec, rows, dim = self.conditional.fitted, len(present.x), self.fixed_dim
        if dim and self.coordinates.present[dim] != self.coordinates.fitted[dim]:
            raise ValueError(
                f"the rows' dim {dim!r} has new labels, but x of {self.name!r} is not a pm.Data, "
                "and so is as it was; pass the new points to gm.sample_conditional, or hold x in "
                "pm.Data as numbers, and give it to pm.set_data"
            )
        for argument, values in {"x": present.x, **present.per_row()}.items():
            if values.ndim and len(values) != rows:
                raise ValueError(
                    f"x of {self.name!r} now has {rows} rows, but its {argument} has "
                    f"{len(values)}; put both in pm.Data as you build the model, and give both "
                    "to pm.set_data"
                )
            if not np.isfinite(values).all():
                raise ValueError(
                    f"{argument} of {self.name!r} is not finite in a draw, or has a position "
                    "beyond the fitted labels; check what pm.set_data was given"
                )
        if not spec.correlated and np.any(present.noise < 0):
            raise ValueError(
                f"{spec.noise} of {self.name!r} is negative in a draw; check what pm.set_data was "
                "given"
            )
        if spec.half_seen and (key := present.x.tobytes()) not in self._warned:
            self._warned.add(key)
            warn_between_steps(spec, spec.process.names, fitted.x, present.x)

    def _in_fitted_order(self, loading: np.ndarray, columns: Columns | None) -> np.ndarray:
        """Return a vector term's loading, whose columns go by the present labels, as fitted."""
        if columns is None:
            return loading
        count, argument = len(columns), f"loadings[{columns.name!r}]"
        labels = None if columns.has_ids else self.coordinates.relabelled(columns.dim)
        if not columns.is_packed and loading.shape[1] not in (count, len(labels or columns)):
            raise ValueError(
                f"{argument} now has {loading.shape[1]} columns, and was fitted with {count}; give "
                "pm.set_data the same columns, or their labels in coords="
            )
        if labels is None:
            return loading
        weights, positions = (
            unpack(loading) if columns.is_packed else (loading, range(loading.shape[1]))
        )
        sources = np.append(look_up(labels, columns), np.full(count, -1))[positions]
        if np.any((weights != 0) & (sources < 0)):
            raise ValueError(
                f"{argument} reads an entry of {columns.dim!r} that is not among those that were "
                f"fitted ({listed(columns)}); fit with that label in the coordinate"
            )
        if columns.is_packed:
            return np.stack([weights, np.maximum(sources, 0)], axis=-1).reshape(len(loading), -1)
        return weights @ (sources[:, None] == np.arange(count))

    def _groups(self, fitted: Inputs, present: Inputs) -> tuple[np.ndarray, Inputs]:
        """Return each row's group, with new groups numbered after the fitted ones.

        The second result is the fitted inputs, with the new groups' parameters added.
        """
        spec, panel, group = self.conditional.fitted, self.panel, present.group
        if panel is None:
            return group, fitted
        labels = self.coordinates.relabelled(spec.group_dim) or panel.labels
        if self.has_ids:
            labels = (*labels, *np.unique(group[look_up(group, labels) < 0]).tolist())
            group = look_up(group, labels)
        elif spec.group_dim is None or self.coordinates.fitted[spec.group_dim] is None:
            labels = range(max(len(labels), group.max(initial=0) + 1))
        fix = (
            f"for a new group, pass all the labels: pm.set_data(..., coords={{{panel.dim!r}: ...}})"
        )
        outside = (group < 0) | (group >= len(labels))
        refuse_rows(outside, group, "group", f"out of range for {len(labels)} groups", fix)

        sources = look_up(labels, panel.labels)
        new, old = np.unique(group[sources[group] < 0]), np.unique(group[sources[group] >= 0])
        for slot in (slot for slot in self.reads_data if len(old)):
            was, now = _groups_last(slot, fitted, present)
            is_relabelled = now.shape[-1] == len(labels) and np.array_equal(
                now[..., old], was[..., sources[old]]
            )
            if not (is_relabelled or np.array_equal(now, was)):
                raise ValueError(
                    f"{slot.name or 'a vector'} of {slot.owner} reads pm.Data that have changed "
                    "for a fitted group, but a process's parameters stay as they were fitted; to "
                    "predict at other values, let offset= or a loading read them"
                )
        if not len(new):
            return sources[group], fitted
        sources[new] = len(panel.labels) + np.arange(len(new))
        for term in (term for term in spec.process.terms if term.levels):
            raise ValueError(
                f"group {labels[new[0]]!r} is new, so shared[{term.name!r}] gave it no level; "
                "build the model with that group in its coordinate and in shared, and no rows"
            )
        parameters = list(fitted.parameters)
        for slot in slots_by_group(spec):
            old, now = _groups_last(slot, fitted, present)
            if now.shape[-1] != len(labels):
                raise ValueError(
                    f"group {labels[new[0]]!r} is new, and {slot.name or 'a vector'} of "
                    f"{slot.owner} has {now.shape[-1]} values for {len(labels)} groups; give it "
                    f"dims={panel.dim!r}, and give pm.set_data that dim's labels in coords="
                )
            longer = np.concatenate([old, now[..., new]], axis=-1)
            parameters[slot.position] = np.moveaxis(longer, -1, slot.group_axis)
        return sources[group], fitted.but(parameters=parameters)


class PredictiveRV(DrawnGivenData):
    name = "GaussMarkovPredictive"
    _print_name = ("GaussMarkovPredictive", r"\operatorname{GaussMarkovPredictive}")
    spec: PredictiveSpec

    def dist_params(self, node: Apply) -> tuple[TensorVariable, ...]:
        return tuple(self.spec.inputs(node.inputs[2:]).fitted.parameters)


@logp_dispatch.register(PredictiveRV)
@support_point_dispatch.register(PredictiveRV)
def _refuse_to_fit(op: PredictiveRV, *_: Any, **__: Any) -> NoReturn:
    raise ValueError(
        f"this model is from gm.predictive_model, and is only for prediction: {op.spec.name!r} has "
        "seen the data already. Fit the original model, and draw from this one with "
        "pm.sample_posterior_predictive"
    )
