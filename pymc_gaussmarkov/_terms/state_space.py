"""A process reduced to one program, which gives its mean and its step at a row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_gaussmarkov._sweeps.expr import (
    Program,
    Scalar,
    all_of,
    is_constant,
    is_finite,
    is_number,
    symbol,
    where,
)
from pymc_gaussmarkov._sweeps.sweep import UNIFORM, Port
from pymc_gaussmarkov._terms.linalg import scale, take

GROUP, GROUPED, FEATURES = "group", "grouped", "features"


class Step(NamedTuple):
    """One term's step: state = A · previous state + G · N(0, diag(w)). ``mean`` is that of f."""

    mean: Scalar
    A: np.ndarray
    G: np.ndarray
    w: np.ndarray


@dataclass(frozen=True)
class StateSpace:
    """A state-space model as a program.

    It gives whether its inputs are valid, and then each term's :class:`Step`, flattened.

    Its inputs are ``"x_from"``, ``"x"``, ``"continues"`` and the columns of three ports:
    ``uniform`` and ``grouped`` parameters, and ``features``, which PyTensor computes for each row.
    """

    program: Program
    shapes: tuple[tuple[int, int], ...]  # of each term's G
    uniform: int
    grouped: int
    features: int
    discrete: bool = False  # then a step's covariance may be singular

    @classmethod
    def join(cls, spaces: Sequence[StateSpace]) -> StateSpace:
        """Return the model of their sum, whose ports have their columns side by side."""
        taken = dict.fromkeys((UNIFORM, GROUPED, FEATURES), 0)

        def look_up(key: Any) -> Scalar:
            return symbol(key if isinstance(key, str) else (key[0], taken[key[0]] + key[1]))

        checks, steps = [], []
        for space in spaces:
            valid, *step = space.program(look_up)
            checks.append(valid)
            steps += step
            for kind in taken:
                taken[kind] += getattr(space, kind)
        shapes = tuple(shape for space in spaces for shape in space.shapes)
        program = Program.record([all_of(checks), *steps])
        discrete = any(s.discrete for s in spaces)
        return cls(program, shapes, taken[UNIFORM], taken[GROUPED], taken[FEATURES], discrete)

    @property
    def size(self) -> int:
        return sum(rows for rows, _ in self.shapes)

    @property
    def heads(self) -> list[int]:
        """Return where each term's f stands in the stacked state."""
        return [sum(rows for rows, _ in self.shapes[:i]) for i in range(len(self.shapes))]

    @property
    def sizing_ports(self) -> list[Port]:
        """Return the ports that tell a sweep how many rows and copies there are, read or not."""
        ports = Port(UNIFORM, self.uniform, UNIFORM), Port(GROUPED, self.grouped, GROUP), Port("x")
        return [port for port in ports if port.width]

    def steps(
        self,
        x_previous: Scalar,
        x: Scalar,
        features: str = FEATURES,
        continues: Scalar | None = None,
    ) -> tuple[list[Step], Scalar]:
        """Return the terms' steps to ``x``, and their validity.

        A NaN ``x_previous`` starts a series.

        ``continues`` is for a caller who knows already whether any does.
        """
        ports = {
            UNIFORM: Port(UNIFORM, self.uniform, UNIFORM).read(),
            GROUPED: Port(GROUPED, self.grouped, GROUP).read(),
            FEATURES: Port(features, self.features).read(),
        }
        continues = is_number(x_previous) if continues is None else continues
        inputs: dict[object, Scalar] = {
            "x": x,
            "x_from": where(continues, x_previous, x),
            "continues": continues,
            **{
                (kind, i): value for kind, values in ports.items() for i, value in enumerate(values)
            },
        }
        values = iter(self.program(inputs.__getitem__))
        valid = all_of([*map(is_finite, [*ports[UNIFORM], *ports[GROUPED], x]), next(values)])
        steps = [
            Step(next(values), take(values, d, d), take(values, d, k), take(values, k))
            for d, k in self.shapes
        ]
        return steps, valid

    @cached_property
    def is_static(self) -> bool:
        """Return whether the state gains no variance after its start."""
        steps, _ = self.steps(symbol("x_from"), symbol("x"), continues=1.0)
        return all(is_constant(weight, 0) for step in steps for weight in step.w)

    def to_terms(self, rows: np.ndarray, loadings: Sequence[Scalar] = ()) -> np.ndarray:
        """Change coordinates from the filter's state, whose first entry is f itself, to the terms'
        stacked states. The last terms have these ``loadings``, and the first has none.
        """
        result = rows.copy()
        result[0] = rows[0] - self._others(rows, loadings)
        return result

    def from_terms(self, rows: np.ndarray, loadings: Sequence[Scalar] = ()) -> np.ndarray:
        """Undo :meth:`to_terms`.

        Both add in the same order, so that a step of zero changes nothing.
        """
        result = rows.copy()
        result[0] = rows[0] + self._others(rows, loadings)
        return result

    def _others(self, rows: np.ndarray, loadings: Sequence[Scalar]) -> Any:
        """Return what the terms after the first add to f."""
        plain = len(self.heads) - len(loadings)
        loaded = map(scale, rows[self.heads[plain:]], loadings)
        return sum(loaded, sum(rows[head] for head in self.heads[1:plain]))
