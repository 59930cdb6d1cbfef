"""What a helper was asked: which variable, at which points, given which rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from pymc_gaussmarkov._conditioning.checks import check_markov, check_parameters, count_groups
from pymc_gaussmarkov._conditioning.ports import Draws, Rows
from pymc_gaussmarkov._distributions.random_variable import find_variable
from pymc_gaussmarkov._graphs import current_shape, current_value
from pymc_gaussmarkov._inputs.arrays import refuse_rows, require_float64, to_tensor
from pymc_gaussmarkov._inputs.groups import group_labels, read_positions
from pymc_gaussmarkov._inputs.noise import require_non_negative
from pymc_gaussmarkov._inputs.points import Points, read_points
from pymc_gaussmarkov._kalman.state_space import GROUPED
from pymc_gaussmarkov._posterior.labels import attributes, coordinate, storable
from pymc_gaussmarkov._posterior.trace import Evaluator, Trace
from pymc_gaussmarkov._spec import Spec, Tensors

GIVEN = ("all", "others", "past")


class Targets(NamedTuple):
    """The points of a result, flattened, and its dims and coordinates."""

    x: np.ndarray
    group: np.ndarray
    sizes: dict[str, int]
    coords: dict[str, Any]
    own: bool  # whether they are the variable's rows


class Block(NamedTuple):
    """The model's values for a block of draws."""

    draws: Draws
    offset: np.ndarray | None  # of a new observation at each target, as is its noise
    noise: np.ndarray | None


class Recipe(NamedTuple):
    """Turns a block of the trace into a :class:`Block`. It can go to another process."""

    spec: Spec
    evaluator: Evaluator
    targets: Targets
    new_noise: str | None  # the name of the noise argument for new observations, if any

    def __call__(self, arrays: Sequence[np.ndarray]) -> Block:
        spec, targets, values = self.spec, self.targets, self.evaluator(arrays)
        y, noise, offset, *parameters = values[: 3 + len(spec.process.slots)]
        check_parameters(spec.process, spec.axis, parameters, targets.x, targets.group)
        draws = Draws(parameters, y, spec.noise_variance(noise), offset)
        if self.new_noise is None:
            return Block(draws, None, None)
        new_offset, new_noise = values[-2:]
        if self.new_noise == "noise_cov":
            return Block(draws, self._flat(new_offset), new_noise)
        if not (
            np.all(new_noise >= 0)
            and np.isfinite(new_noise).all()
            and np.isfinite(new_offset).all()
        ):
            raise ValueError(
                f"{self.new_noise} is negative, or it or offset is not finite, in one of the draws; "
                "pass expressions that are valid for the whole posterior"
            )
        variance = new_noise**2 if self.new_noise == "noise_sigma" else new_noise
        return Block(draws, self._flat(new_offset), self._flat(variance))

    def _flat(self, values: np.ndarray) -> np.ndarray:
        shape = tuple(self.targets.sizes.values())
        aligned = values.reshape(
            len(values), *(1,) * (len(shape) + 1 - values.ndim), *values.shape[1:]
        )
        return np.broadcast_to(aligned, (len(values), *shape)).reshape(len(values), -1)


class Request:
    """The arguments that all helpers share, checked against the model and the trace."""

    def __init__(
        self,
        idata: Any,
        x: Any,
        *,
        var_name: str | None,
        model: Any,
        group: Any = None,
        component: str | None = None,
        given: str = "all",
    ) -> None:
        require_float64()
        self.model = model = (
            model if model is not None else pm.Model.get_context(error_if_none=False)
        )
        if model is None:
            raise TypeError("there is no model; pass model=, or call this inside `with model:`")
        if given not in GIVEN:
            raise ValueError(f"given is {given!r}; pass one of {GIVEN}")
        if given != "all" and x is not None:
            raise ValueError(f"given={given!r} is about the variable's own rows; leave out x")
        self.given, self.trace = given, Trace(idata)
        self.rv = rv = find_variable(model, var_name, "var_name")
        self.name: str = str(rv.name)
        self.spec: Spec = rv.owner.op.spec
        self.tensors = Tensors.unpack(rv.owner.inputs[2:])
        self.trace.require_same_data(model, rv, self.tensors.pack(), self.spec.data)
        self.terms = self.choose_terms(component)
        self._read_rows()
        self.targets = self.read_targets(x, group)

    @property
    def is_panel(self) -> bool:
        return self.tensors.group.ndim > 0

    @property
    def observed(self) -> np.ndarray | None:
        is_observed = self.rv in self.model.observed_RVs
        return current_value(self.model.rvs_to_values[self.rv]) if is_observed else None

    def choose_terms(self, component: str | None) -> np.ndarray:
        names = self.spec.process.term_names
        if component is not None and component not in names:
            known = [name for name in dict.fromkeys(names) if name is not None]
            fix = f"pass one of {known}" if known else "give the term a name=, when building it"
            raise ValueError(
                f"component is {component!r}, which names no term of the process; {fix}"
            )
        return np.array([component in (None, name) for name in names], dtype=float)

    def _read_rows(self) -> None:
        tensors, process = self.tensors, self.spec.process
        x, group = current_value(tensors.x), current_value(tensors.group)
        if x is None or group is None:
            raise ValueError(
                f"x or group of {self.name!r} depends on random variables, so the rows differ "
                "between draws; use gm.conditional with pm.sample_posterior_predictive"
            )
        per_row = {"group": group, "observed": self.observed}
        shapes = {name: np.shape(value) for name, value in per_row.items()}
        shapes |= {"noise": current_shape(tensors.noise), "offset": current_shape(tensors.offset)}  # type: ignore[dict-item]
        for name, shape in shapes.items():
            if shape and shape[0] not in (None, len(x)):
                raise ValueError(
                    f"x of {self.name!r} has {len(x)} rows, but its {name} has {shape[0]}; restore "
                    "the fitted data with pm.set_data, and pass new points to this function as x"
                )
        refuse_rows(~np.isfinite(x), x, f"x of {self.name!r}", "not finite", "drop that row")
        labels = group_labels(self.model, self.spec.group_dim)
        lengths = [
            current_shape(value)[0] for value in process.of_kind(GROUPED, tensors.parameters)
        ]
        self.labels = labels or tuple(range(count_groups(process, lengths, labels, group) or 1))
        self.group_dim = self.spec.group_dim or "group"
        self.rows = Rows(x, read_positions(np.broadcast_to(group, x.shape), self.labels))

    def read_targets(self, x: Any, group: Any) -> Targets:
        if group is not None and (x is None or not self.is_panel):
            cause = (
                "there is no x to pair it with"
                if self.is_panel
                else f"{self.name!r} is a single series"
            )
            raise ValueError(f"group was given, but {cause}; leave it out")
        if x is None:
            return self._own_rows()
        x, group = _known(x, "x"), _known(group, "group")
        points = read_points(x, "x")
        numbers = self.spec.axis.to_numbers(points, "x")
        own_dim = isinstance(x, xr.DataArray) and x.ndim == 1
        dim = str(x.dims[0]) if own_dim else "x"
        if dim in (*self.trace.dims, *[self.group_dim] * self.is_panel):
            raise ValueError(f"x has the dim {dim!r}, which the result already uses; rename it")
        positions = (
            np.zeros(1, dtype=np.int64) if group is None else read_positions(group, self.labels)
        )
        if len(numbers) == 1 and len(positions) != 1 and not own_dim:
            repeat = np.zeros(len(positions), dtype=int)
            numbers, points = numbers[repeat], Points(points.values[repeat], points.zone)
        if len(positions) not in (1, len(numbers)):
            raise ValueError(
                f"group has {len(positions)} values, but x has {len(numbers)}; pass one per point"
            )
        positions = np.broadcast_to(positions, numbers.shape).copy()

        coords: dict[str, Any] = {
            "x" if own_dim and dim in x.coords else dim: coordinate(dim, points)
        }
        if own_dim:
            kept = {
                str(k): (dim, storable(v.values)) for k, v in x.coords.items() if v.dims == (dim,)
            }
            coords |= kept
        labels = storable(self.labels)
        if group is not None:
            coords[self.group_dim] = (dim, labels[positions])
        elif self.is_panel:
            sizes = {self.group_dim: len(labels), dim: len(numbers)}
            crossed = np.tile(numbers, len(labels)), np.repeat(np.arange(len(labels)), len(numbers))
            return Targets(*crossed, sizes, coords | {self.group_dim: labels}, own=False)
        return Targets(numbers, positions, {dim: len(numbers)}, coords, own=False)

    def _own_rows(self) -> Targets:
        rows = self.rows
        dim = self.model.named_vars_to_dims.get(self.name, (None,))[0] or f"{self.name}_dim_0"
        labels = self.model.coords.get(dim)
        coords: dict[str, Any] = {
            "x": coordinate(dim, self.spec.dates or Points(rows.given_x.copy()))
        }
        if self.is_panel:
            coords[self.group_dim] = (dim, storable(self.labels)[rows.given_group])
        if labels is not None or dim not in coords:
            coords[dim] = (dim, np.arange(len(rows)) if labels is None else storable(labels))
        return Targets(rows.given_x, rows.given_group, {dim: len(rows)}, coords, own=True)

    def prepare(self, new: Mapping[str, Any] | None = None) -> tuple[Recipe, list[xr.DataArray]]:
        """The recipe, and the variables of the trace that it reads.

        ``new`` has ``offset`` and ``noise_sigma`` if noisy observations at the targets are wanted.
        """
        tensors = self.tensors
        expressions = [self.rv, tensors.noise, tensors.offset, *tensors.parameters]
        new_noise = None
        if new is not None:
            new_noise = (
                "noise_sigma" if new["noise_sigma"] is not None else self.spec.noise or "noise_var"
            )
            expressions += [
                self._for_targets("offset", new["offset"], tensors.offset),
                self._for_targets("noise_sigma", new["noise_sigma"], tensors.noise),
            ]
        evaluator = Evaluator(self.model, self.trace, expressions)
        arrays = [self.trace.variable(self.model, self.model[name]) for name in evaluator.names]
        recipe = Recipe(self.spec, evaluator, self.targets, new_noise)
        if self.spec.process.user_defined:
            self._check_markov(recipe, arrays)
        return recipe, arrays

    def _check_markov(self, recipe: Recipe, arrays: Sequence[xr.DataArray]) -> None:
        """Again, because the new points and the posterior were unknown when the model was built."""
        picks = np.unique(np.linspace(0, self.trace.size - 1, 4).astype(int))
        places = np.unravel_index(picks, self.trace.shape or (1,))
        index = {
            dim: xr.Variable("pick", place)
            for dim, place in zip(self.trace.dims, places, strict=False)
        }
        blocks = [
            a.variable.isel(index).transpose("pick", ...).values if index else a.values[None]
            for a in arrays
        ]
        draws = recipe(blocks).draws
        noise = np.diagonal(draws.noise, axis1=1, axis2=2) if self.spec.dense else draws.noise
        both = self.rows.extended(self.targets.x, self.targets.group)
        check_markov(
            self.spec.process, draws.parameters, both.given_x, both.given_group, noise.min()
        )

    def _for_targets(self, argument: str, value: Any, fitted: Any) -> Any:
        sizes = self.targets.sizes
        if value is None:
            if fitted.ndim and not self.targets.own:
                what = (
                    "noise_cov"
                    if self.spec.dense and argument != "offset"
                    else f"per-row {argument.split('_')[0]}"
                )
                raise ValueError(
                    f"{self.name!r} has a {what}, which says nothing about new points, and a noisy "
                    f"prediction needs one; pass {argument}= (a number, one value per point, or an "
                    "expression in the model's variables; 0 leaves it out)"
                )
            return fitted
        if isinstance(value, xr.DataArray) and set(value.dims) <= set(sizes):
            value = value.variable.set_dims(list(sizes)).values
        tensor = to_tensor(value, argument)
        if argument == "noise_sigma":
            require_non_negative(tensor, argument)
        shape, wanted = current_shape(tensor), tuple(sizes.values())
        if len(wanted) == 1 and shape[1:] == (1,):
            tensor, shape = tensor[:, 0], shape[:1]
        pairs = zip(reversed(shape), reversed(wanted), strict=False)
        if len(shape) > len(wanted) or any(size not in (None, 1, want) for size, want in pairs):
            raise ValueError(
                f"{argument} has shape {shape}, but the points have shape {wanted}; pass a scalar, "
                "or an array that broadcasts to that shape"
            )
        return tensor

    def dataset(self, variables: Mapping[str, Any], *, per_draw: bool = True) -> xr.Dataset:
        """Label arrays whose last axis is the flattened targets."""
        sizes = dict(zip(self.trace.dims, self.trace.shape, strict=True)) if per_draw else {}
        sizes |= self.targets.sizes
        data = {
            name: (tuple(sizes), v.reshape(tuple(sizes.values()))) for name, v in variables.items()
        }
        result = xr.Dataset(data, self.targets.coords, attributes())
        return result.assign_coords(self.trace.coords) if per_draw else result


def _known(value: Any, argument: str) -> Any:
    if not isinstance(value, Variable):
        return value
    if (known := current_value(value)) is None:
        raise ValueError(
            f"{argument} depends on random variables; pass numbers, or use gm.conditional"
        )
    return known
