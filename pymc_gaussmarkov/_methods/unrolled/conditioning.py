"""Conditioning through the unrolled sweeps: a small state, with no loadings or shared terms."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pymc_gaussmarkov._methods.conditioner import (
    VANISHING_NOISE,
    Draws,
    HeldOut,
    Moments,
    Readout,
    Whitener,
    refuse_faults,
    with_missing_rows,
)
from pymc_gaussmarkov._methods.filter import Innovations
from pymc_gaussmarkov._methods.unrolled.filter import filter_ports, filter_sweep, system_entries
from pymc_gaussmarkov._methods.unrolled.smoother import (
    held_out_sweep,
    sampler_sweep,
    smoother_sweep,
)
from pymc_gaussmarkov._methods.unrolled.theorem import theorem_sweep
from pymc_gaussmarkov._sweeps.kernel import run
from pymc_gaussmarkov._sweeps.sweep import select
from pymc_gaussmarkov._terms.order import Order
from pymc_gaussmarkov._terms.ports import features
from pymc_gaussmarkov._terms.state_space import GROUP
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Rows


class _WithSpareRow(Order):
    """An order with a spare last row that starts a new series, for the smoothers to start from."""

    def __init__(self, rows: Rows) -> None:
        super().__init__(*rows)
        self.index, self.x, self.series = (
            np.append(values, values[-1]) for values in (self.index, self.x, self.series)
        )
        self.x_previous, self.is_sorted = np.append(self.x_previous, np.nan), False


class Unrolled(Whitener):
    takes_any_readout = False

    def __init__(self, process: TermSum, rows: Rows, new: Rows | None) -> None:
        super().__init__(process, rows, new)
        self.order, length = _WithSpareRow(rows), rows.extended(new).size
        self.numbers_per_draw = rows.size * (4 + 3 * process.size**2) + 2 * self.points.size
        self.normals = process.size * (length + 1)

    def _run(self, draws: Draws, order: Order, *names: str) -> dict[str, Any]:
        """Run the filter, and return its ports with the named outputs among them."""
        layout, ports = filter_ports(self.process, draws.inputs, order, with_mean=draws.with_mean)
        ports["y"] = order.sort(draws.y)[:, None]
        ports["y"][..., -1] = np.nan
        sweep = select(filter_sweep(self.process.space, layout), (*names, "invalid", "impossible"))
        return ports | run(sweep, ports)

    def _filter(self, draws: Draws, order: Order, *names: str) -> dict[str, Any]:
        ports = self._run(draws, order, *names)
        refuse_faults(draws, ports["invalid"], ports["impossible"])
        return ports

    def _smooth(self, draws: Draws, readout: Readout, *names: str) -> dict[str, Any]:
        ports = self._filter(draws, self.order, "state", "link", *names) | _terms(readout)
        return ports | run(smoother_sweep(self.process.size), ports)

    def determined(self, draws: Draws) -> np.ndarray:
        ports = self._run(draws, self.order, "precision")
        fixed = (self.order.unsort(ports["precision"][:, 0]) == 0) & ~np.isnan(draws.y)
        return (fixed & (ports["invalid"][:, 0] == 0)).any(axis=0)

    def innovations(self, draws: Draws) -> Innovations:
        lines, size = self._filter(draws, self.order, "system")["system"], self.process.size
        return Innovations(lines, system_entries(size), (0 * self.order.series)[None], size)

    def white(self, draws: Draws) -> np.ndarray:
        return self.order.unsort(self._filter(draws, self.order, "white")["white"][:, 0])

    @cached_property
    def _neighbours(self) -> dict[str, np.ndarray]:
        """Find each point's neighbours: the last row at or before it, the first after it, and their
        x.
        """
        order, (x, group) = self.order, self.points
        # Complex numbers sort by their real part first.
        keys = order.series[:-1] + 1j * order.x[:-1]
        right = np.searchsorted(keys, group + 1j * x, side="right").astype(np.int64)
        left = np.maximum(right - 1, 0)
        has_left = (right > 0) & (order.series[left] == group)
        has_right = (right < len(keys)) & (order.series[right] == group)
        x_left, x_right = np.where([has_left, has_right], order.x[[left, right]], np.nan)
        return {"left": left, "right": right, "x_left": x_left, "x_right": x_right}

    def moments(self, draws: Draws, readout: Readout) -> Moments:
        """Apply Theorem 1 at each point."""
        ports, near, (x, group) = self._smooth(draws, readout), self._neighbours, self.points
        x_after = np.where(np.isnan(near["x_right"]), x, near["x_right"])
        ports |= {
            **near,
            **{name: near[name][None, None] for name in ("x_left", "x_right")},
            "x": x[None, None],
            GROUP: group,
            "state_left": ports["state"],
            "state_right": ports["state"],
            "features_left": features(self.process.terms, draws.inputs, near["x_left"], x, group),
            "features_right": features(self.process.terms, draws.inputs, x, x_after, group),
        }
        result = run(theorem_sweep(self.process.space), ports)
        refuse_faults(draws, result["invalid"].any() or np.isnan(result["variance"]).any())
        return Moments(**{name: result[name][:, 0] for name in Moments._fields})

    def held_out(self, draws: Draws, readout: Readout, given: str) -> HeldOut:
        # In the limit of zero noise, a noise-free twin still pins a row down.
        if given == "others" and draws.inputs.noise.min() < VANISHING_NOISE:
            self._filter(draws, self.order)  # with any noise at all, impossible data would pass
            draws = draws.but(noise=np.maximum(draws.inputs.noise, VANISHING_NOISE))
        ports = self._smooth(draws, readout, "innovation")
        result = run(held_out_sweep(self.process.space, given), ports)
        return HeldOut(**{name: self.order.unsort(port[:, 0]) for name, port in result.items()})

    @cached_property
    def _merged(self) -> Order:
        return _WithSpareRow(self.rows.extended(self.new))

    def paths(
        self, draws: Draws, readouts: Sequence[Readout], normals: np.ndarray
    ) -> list[np.ndarray]:
        order, count = self._merged, 0 if self.new is None else self.new.size
        ports = self._filter(with_missing_rows(draws, count), order, "state", "link")
        ports["normals"] = normals.reshape(len(normals), self.process.size, -1)
        drawn = (run(sampler_sweep(self.process.space), ports | _terms(r)) for r in readouts)
        return [order.unsort(result["path"][:, 0])[:, -self.points.size :] for result in drawn]


def _terms(readout: Readout) -> dict[str, np.ndarray]:
    return {"terms": readout.terms[None, :, None].astype(float)}
