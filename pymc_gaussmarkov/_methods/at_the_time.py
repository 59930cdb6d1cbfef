"""New points given only the rows before them, or up to them: the filter's view at the time."""

from __future__ import annotations

from collections.abc import Callable
from typing import NoReturn

import numpy as np

from pymc_gaussmarkov._methods.conditioner import Conditioner, Draws, HeldOut, Readout
from pymc_gaussmarkov._methods.gains import Windows
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Rows, padded


class AtTheTime(Conditioner):
    """A conditioner in which the points are more rows, which have no y.

    Rows at one x are taken in turn, so the points come first if they are given the ``"past"``.
    """

    def __init__(
        self,
        process: TermSum,
        rows: Rows,
        new: Rows,
        given: str,
        method_for: Callable[[Rows], Conditioner],
    ) -> None:
        super().__init__(process, rows, new)
        is_first = given == "past"
        self.all_rows = new.extended(rows) if is_first else rows.extended(new)
        self.around_rows = (new.size, 0) if is_first else (0, new.size)
        self.around_points = (0, rows.size) if is_first else (rows.size, 0)
        self.inner = method_for(self.all_rows)
        self.numbers_per_draw = self.inner.numbers_per_draw
        self.takes_any_readout = self.inner.takes_any_readout

    def held_out(self, draws: Draws, readout: Readout, given: str) -> HeldOut:
        inputs, around = draws.inputs, self.around_rows
        draws = draws._replace(y=padded(draws.y, *around, np.nan)).but(
            noise=padded(inputs.noise, *around),
            offset=padded(inputs.offset, *around),
            loadings={name: padded(values, *around) for name, values in inputs.loadings.items()},
            axes={name: values[None] for name, values in self.all_rows.axes.items()},
        )
        loadings = {name: padded(v, *self.around_points) for name, v in readout.loadings.items()}
        held = self.inner.held_out(draws, readout._replace(loadings=loadings), given)
        return HeldOut(*(v[:, self.around_points[0] :][:, : self.points.size] for v in held))

    def numbers_in_time_order(self, windows: Windows | None) -> int:
        return self.inner.numbers_in_time_order(windows)

    def _only_in_time_order(self, *_: object) -> NoReturn:
        raise NotImplementedError("these points are given only the rows up to them")

    moments = jumps = ahead = paths = _only_in_time_order  # type: ignore[assignment]
