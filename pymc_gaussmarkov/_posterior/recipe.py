"""From a block of the trace to the values that conditioning needs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_gaussmarkov._conditioning.checks import check_parameters
from pymc_gaussmarkov._conditioning.markov import check_markov
from pymc_gaussmarkov._conditioning.ports import Draws
from pymc_gaussmarkov._graphs import current_shape
from pymc_gaussmarkov._inputs.arrays import to_tensor
from pymc_gaussmarkov._inputs.noise import require_non_negative
from pymc_gaussmarkov._posterior.evaluator import Evaluator
from pymc_gaussmarkov._posterior.request import Request
from pymc_gaussmarkov._posterior.targets import Targets
from pymc_gaussmarkov._spec import Spec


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
                f"{self.new_noise} is negative, or it or offset is not finite, in a draw; "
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


def prepare(
    request: Request, new: Mapping[str, Any] | None = None
) -> tuple[Recipe, list[xr.DataArray]]:
    """The recipe, and the variables of the trace that it reads.

    ``new`` has ``offset`` and ``noise_sigma`` if noisy observations at the targets are wanted.
    """
    tensors = request.tensors
    expressions = [request.rv, tensors.noise, tensors.offset, *tensors.parameters]
    new_noise = None
    if new is not None:
        new_noise = (
            "noise_sigma" if new["noise_sigma"] is not None else request.spec.noise or "noise_var"
        )
        expressions += [
            _for_targets(request, "offset", new["offset"], tensors.offset),
            _for_targets(request, "noise_sigma", new["noise_sigma"], tensors.noise),
        ]
    evaluator = Evaluator(request.model, request.trace, expressions)
    arrays = [
        request.trace.variable(request.model, request.model[name]) for name in evaluator.names
    ]
    recipe = Recipe(request.spec, evaluator, request.targets, new_noise)
    if request.spec.process.user_defined:
        _check_markov(request, recipe, arrays)
    return recipe, arrays


def _check_markov(request: Request, recipe: Recipe, arrays: Sequence[xr.DataArray]) -> None:
    """Again, because the new points and the posterior were unknown when the model was built."""
    picks = np.unique(np.linspace(0, request.trace.size - 1, 4).astype(int))
    places = np.unravel_index(picks, request.trace.shape or (1,))
    index = {
        dim: xr.Variable("pick", place)
        for dim, place in zip(request.trace.dims, places, strict=False)
    }
    blocks = [
        a.variable.isel(index).transpose("pick", ...).values if index else a.values[None]
        for a in arrays
    ]
    draws = recipe(blocks).draws
    noise = np.diagonal(draws.noise, axis1=1, axis2=2) if request.spec.dense else draws.noise
    both = request.rows.extended(request.targets.x, request.targets.group)
    check_markov(
        request.spec.process, draws.parameters, both.given_x, both.given_group, noise.min()
    )


def _for_targets(request: Request, argument: str, value: Any, fitted: Any) -> Any:
    sizes = request.targets.sizes
    if value is None:
        if fitted.ndim and not request.targets.own:
            what = (
                "noise_cov"
                if request.spec.dense and argument != "offset"
                else f"per-row {argument.split('_')[0]}"
            )
            raise ValueError(
                f"{request.name!r} has a {what}, which says nothing about new points, and a noisy "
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
    elif len(wanted) == 2 and shape == wanted[:1] != (1,):
        if wanted[0] == wanted[1]:
            raise ValueError(
                f"{argument} has {wanted[0]} values, as many as both the groups and the points; "
                f"pass {argument}[:, None] for one per group, or {argument}[None] for one per point"
            )
        tensor, shape = tensor[:, None], (*shape, 1)
    pairs = zip(reversed(shape), reversed(wanted), strict=False)
    if len(shape) > len(wanted) or any(size not in (None, 1, want) for size, want in pairs):
        raise ValueError(
            f"{argument} has shape {shape}, but the points have shape {wanted}; pass a scalar, "
            "or an array that broadcasts to that shape"
        )
    return tensor
