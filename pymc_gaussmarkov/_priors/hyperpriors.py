"""Variables that wait to join a model, so that an error on the way leaves it as it was."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import Variable, ancestors
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.arrays import to_tensor
from pymc_gaussmarkov._inputs.groups import as_index
from pymc_gaussmarkov._inputs.labels import KEYS
from pymc_gaussmarkov._support.graphs import current_shape
from pymc_gaussmarkov._support.pymc_internals import is_random

Coords = Mapping[str, Sequence[Any]]  # the labels of a variable's dims


def nearest(name: Any, known: Collection[Any]) -> str:
    """Return the end of an error's message, which offers the known name that is most like one."""
    names = {str(other).casefold(): other for other in known}
    if not (found := difflib.get_close_matches(str(name).casefold(), names, 1, 0)):
        return "leave it out"
    return f"did you mean {names[found[0]]!r}?"


def unused(name: str, taken: Collection[Any]) -> str:
    """Return the name, with a number after it if it is taken."""
    choices = (name, *(f"{name}_{i}" for i in range(2, len(taken) + 3)))
    return next(choice for choice in choices if choice not in taken)


def storable(name: str) -> str:
    """Return a name without the slash that netCDF, Zarr and so PyMC refuse."""
    return name.replace("/", "÷")


def with_labels(tensor: TensorVariable, *labels: Sequence[Any]) -> TensorVariable:
    """Mark a tensor's first axes as being in the order of these labels."""
    indexes = [as_index(of_axis).rename(KEYS) for of_axis in labels]
    tensor.tag.labels = (*indexes, *[None] * (tensor.ndim - len(labels)))
    return tensor


class Hyperpriors:
    """The hyperpriors of one variable, and the coordinates that they need.

    ``stated`` has the user's own priors by name. Where a name is that of a variable of ``model``,
    the hyperprior is named after its ``owner`` too. With ``reuse``, it is that variable.
    """

    def __init__(
        self,
        model: pm.Model | None,
        owner: str = "",
        stated: Mapping[str, Any] | None = None,
        *,
        reuse: bool = False,
    ) -> None:
        self.model, self.owner, self.stated, self.reuse = model, owner, stated or {}, reuse
        self.offered: set[str] = set()  # the names that a user could have stated
        self.waiting: dict[str, tuple[TensorVariable, Any]] = {}  # each with its dims
        self.coords: dict[str, Sequence[Any]] = {}

    def choose(self, name: str, default: Any, coords: Coords | None = None) -> TensorVariable:
        """Return what was stated for a parameter, or else the default number or ``.dist()``."""
        self.offered.add(name)
        value = default if name not in self.stated else self.read(name, default)
        if not isinstance(value, Variable):
            return pt.constant(value, dtype="float64")
        return self.record(name, value, coords) if is_random(value) else value

    def record(
        self, name: str, value: TensorVariable, coords: Coords | None = None
    ) -> TensorVariable:
        """Return a ``.dist()`` or an expression, which is to join the model under this name."""
        if self.model is None:
            raise ValueError(
                f"{name} was left out, and its prior needs a model to join; state it, or make a "
                "named variable inside `with pm.Model():` in place of .dist()"
            )
        name = storable(name)
        if self.reuse:
            return self.model[name]
        taken = {*self.model.root.named_vars, *self.model.coords}
        if self.model.name_for(name) in taken:
            name = f"{self.owner}_{name}"
        taken = {key.removeprefix(self.model.name_for("")) for key in taken}
        value = value if is_random(value) else value.copy()
        value.name = name = unused(name, {*taken, *self.waiting, self.owner})
        coords = coords or {}
        self.coords = {dim: coords[dim] for dim in coords if dim not in taken} | self.coords
        known = self.coords | self.model.coords
        are_theirs = all(tuple(known.get(dim) or ()) == tuple(coords[dim]) for dim in coords)
        self.waiting[name] = value, tuple(coords) if coords and are_theirs else None
        return with_labels(value, *coords.values()) if coords else value

    def read(self, name: str, default: Any) -> TensorVariable:
        """Return the prior that the user stated, in the shape of the default."""
        value, argument = self.stated[name], f"priors[{name!r}]"
        shape: Any = current_shape(pt.as_tensor(default))
        is_dist = isinstance(value, Variable) and is_random(value)
        if isinstance(value, Variable) and (
            not is_dist or value.name or any(map(is_random, ancestors(value.owner.inputs)))
        ):
            raise ValueError(
                f"{argument} is a variable or an expression; pass a number, or a distribution of "
                "fixed parameters such as pm.HalfNormal.dist(1)"
            )
        value = value if is_dist else to_tensor(value, argument)
        if (found := current_shape(value)) not in ((), shape):
            raise ValueError(
                f"{argument} has the shape {found}; pass a scalar, or the shape {shape}"
            )
        if is_dist:  # a copy, since one may serve several names or models
            return change_dist_size(value, () if found else shape, expand=True)
        return value if found == shape else pt.constant(value.data + np.zeros(shape))

    def refuse_unknown(self) -> None:
        for name in (name for name in self.stated if name not in self.offered):
            raise ValueError(
                f"priors has {name!r}, which is no parameter of the model; "
                f"{nearest(name, self.offered)} It has {sorted(self.offered)}"
            )

    def add_to(self, model: pm.Model) -> None:
        model.add_coords(self.coords)
        for name, (value, dims) in self.waiting.items():
            if is_random(value):
                model.register_rv(value, name, dims=dims)
            else:
                pm.Deterministic(name, value, model=model, dims=dims)
        self.waiting, self.coords = {}, {}
