"""Conditioning on rows with independent errors, in time linear in the rows and new points."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from pymc_gaussmarkov._conditioning.ports import Draws, Neighbours, Rows, features, parameter_ports
from pymc_gaussmarkov._kalman.filter import Layout, filter_sweep
from pymc_gaussmarkov._kalman.smoother import held_out_sweep, sampler_sweep, smoother_sweep
from pymc_gaussmarkov._kalman.state_space import FEATURES, GROUP
from pymc_gaussmarkov._kalman.theorem import theorem_sweep
from pymc_gaussmarkov._kalman.tracing import Traced
from pymc_gaussmarkov._sweeps.kernel import run
from pymc_gaussmarkov._sweeps.sweep import select

# Leaving a row out takes the limit of zero noise, so that a noise-free twin still pins it down.
VANISHING_NOISE = 1e-100


def _refuse_invalid(faults: np.ndarray) -> None:
    """The columns count invalid rows, and then impossible ones."""
    if faults[:, 0].any():
        raise ValueError(
            "the process, noise or offset is not valid for one of the draws (it has a negative "
            "variance, or a value that is not finite); check that the draws come from this model"
        )
    if faults[:, 1:].any():
        raise ValueError(
            "the observed values are impossible under one of the draws: a value without noise "
            "differs from what the process or another row already fixes; allow some noise"
        )


class Independent:
    """``terms`` weighs each term of the sum by 1 or 0. Results have a leading axis of draws.

    Without the mean, results are linear in y, which then need not be possible data.
    """

    def __init__(
        self, process: Traced, rows: Rows, draws: Draws, *, with_mean: bool = True
    ) -> None:
        self.process, self.rows, self.draws = process, rows, draws
        self.with_mean = with_mean
        y = rows.port(draws.y)
        y[..., -1] = np.nan
        self.ports: dict[str, Any] = {
            **parameter_ports(process, draws.parameters),
            FEATURES: features(process, draws.parameters, rows.x_previous, rows.x, rows.group),
            GROUP: rows.group,
            "x": rows.x[None, None],
            "x_previous": rows.x_previous[None, None],
            "y": y,
            "noise": rows.port(draws.noise),
            "offset": rows.port(draws.offset),
            "with_mean": np.full((1, 1, 1), float(with_mean)),
        }

    def _unchecked(self, *names: str) -> dict[str, np.ndarray]:
        layout = Layout.of(self.draws.noise.ndim > 1, self.draws.offset.ndim > 1)
        return run(select(filter_sweep(self.process.space, layout), (*names, "faults")), self.ports)

    def _filter(self, *names: str) -> dict[str, np.ndarray]:
        tables = self._unchecked(*names)
        _refuse_invalid(tables.pop("faults")[:, : 1 + self.with_mean])
        return tables

    def _smooth(self, *names: str) -> dict[str, np.ndarray]:
        tables = self._filter("state", "link", *names)
        return tables | run(smoother_sweep(self.process.space.size), tables)

    @cached_property
    def _at_data(self) -> dict[str, np.ndarray]:
        return self._smooth()

    def determined_rows(self) -> np.ndarray:
        """The rows that earlier ones leave no freedom in the first draw; none if it is invalid."""
        tables = self._unchecked("innovation")
        precision = self.rows.unsort(tables["innovation"][0, 1])
        return np.flatnonzero((precision == 0) & (tables["faults"][0, 0] == 0))

    def white(self) -> np.ndarray:
        """The standardised innovations, ``(draws, rows)``."""
        return self.rows.unsort(self._filter("white")["white"][:, 0])

    def moments(self, points: Neighbours, terms: np.ndarray) -> np.ndarray:
        """Theorem 1: the mean and the variance, ``(draws, 2, points)``."""
        tables, parameters = self._at_data, self.draws.parameters
        x_after = np.where(np.isnan(points.x_right), points.x, points.x_right)
        ports = {
            **self.ports,
            **tables,
            **{name: getattr(points, name)[None, None] for name in ("x", "x_left", "x_right")},
            "state_left": tables["state"],
            "state_right": tables["state"],
            "features_left": features(
                self.process, parameters, points.x_left, points.x, points.group
            ),
            "features_right": features(self.process, parameters, points.x, x_after, points.group),
            GROUP: points.group,
            "left": points.left,
            "right": points.right,
            "terms": terms[None, :, None],
        }
        result = run(theorem_sweep(self.process.space), ports)
        _refuse_invalid(result["faults"])
        return result["moments"]

    def held_out(self, given: str, terms: np.ndarray) -> np.ndarray:
        """``(draws, 4, rows)``: f's mean and variance, then y's error and its variance."""
        source = self
        if given == "others" and self.draws.noise.min() < VANISHING_NOISE:
            self._filter()  # with any noise at all, impossible data would pass
            draws = self.draws._replace(noise=np.maximum(self.draws.noise, VANISHING_NOISE))
            source = Independent(self.process, self.rows, draws)
        ports = {**self.ports, **source._smooth("innovation"), "terms": terms[None, :, None]}
        return self.rows.unsort(run(held_out_sweep(self.process.space), ports)[given])

    @staticmethod
    def normals_needed(process: Traced, rows: Rows, extended: Rows) -> int:
        """How many standard normals one draw of :meth:`paths` takes."""
        return process.space.size * (len(extended) + 1)

    def paths(self, extended: Rows, terms: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Joint draws of f and of its chosen terms, ``(draws, 2, len(extended))``.

        ``extended`` has the rows, then any new points, which join the filter as missing rows.
        """

        def pad(values: np.ndarray, fill: float) -> np.ndarray:
            extra = len(extended) - len(self.rows)
            return (
                values
                if values.ndim == 1
                else np.pad(values, [(0, 0), (0, extra)], constant_values=fill)
            )

        parameters, y, noise, offset = self.draws
        merged = Independent(
            self.process, extended, Draws(parameters, pad(y, np.nan), pad(noise, 0), pad(offset, 0))
        )
        ports = {
            **merged.ports,
            **merged._filter("state", "link"),
            "terms": terms[None, :, None],
            "normals": normals.reshape(len(normals), self.process.space.size, -1),
        }
        return extended.unsort(run(sampler_sweep(self.process.space), ports)["path"])
