"""What stands for a parameter that was left out: its unit, from which the variable chooses it."""

from __future__ import annotations

from dataclasses import dataclass

from pymc_gaussmarkov._inputs.durations import Duration


@dataclass(frozen=True, repr=False)
class LeftOut:
    """A parameter that has no value until a variable has seen the rows."""

    def __repr__(self) -> str:
        return "..."


@dataclass(frozen=True, repr=False)
class Scale(LeftOut):
    """A standard deviation, in y over this power of x."""

    per_x: float = 0.0
    at_start: bool = False  # it describes x0


@dataclass(frozen=True, repr=False)
class Shock(LeftOut):
    """The standard deviation of what is new at one step or row, in y."""


@dataclass(frozen=True, repr=False)
class Length(LeftOut):
    """A length along x, to this power. A rate has the power −1."""

    power: int = 1


@dataclass(frozen=True, repr=False)
class Shape(LeftOut):
    """A positive number without a unit, which is usually within a factor of e^spread of typical."""

    typical: float
    spread: float


@dataclass(frozen=True, repr=False)
class Level(LeftOut):
    """The mean of f at a start or an end, whose standard deviation is the parameter ``width``."""

    width: str


@dataclass(frozen=True, repr=False)
class Width(LeftOut):
    """The standard deviation of f at a start, or with ``per_x=1`` that of its slope."""

    per_x: int = 0
    times: float = 1.0  # the usual width


@dataclass(frozen=True, repr=False)
class Bound(LeftOut):
    """The first x of the rows, or the last."""

    is_last: bool = False


@dataclass(frozen=True, repr=False)
class Harmonics(LeftOut):
    """The number of a season's harmonics."""


@dataclass(frozen=True, repr=False)
class Coefficients(LeftOut):
    """So many coefficients of a stationary AR polynomial or, with the sign −1, an invertible MA."""

    count: int
    sign: int = 1


@dataclass(frozen=True, repr=False)
class Coupling(LeftOut):
    """The matrices by which several series drive each other: one for each lag, or else a drift."""

    lags: int = 0


@dataclass(frozen=True, repr=False)
class Lasting(LeftOut):
    """A period that was given as a duration, and has no number until x has a unit."""

    duration: Duration
    text: str

    def __repr__(self) -> str:
        return self.text
