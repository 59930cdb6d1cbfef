"""What every process has, and sums and products of processes."""

from __future__ import annotations

import copy
import dataclasses
import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, ClassVar, NamedTuple, TypeAlias, dataclass_transform

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable, ancestors
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.arrays import as_column, refuse_rows, to_tensor
from pymc_gaussmarkov._inputs.axis import Axis
from pymc_gaussmarkov._inputs.durations import DURATION_TYPES, find_duration
from pymc_gaussmarkov._inputs.labels import (
    Labels,
    as_labelled,
    in_label_order,
    labels_of,
    to_labelled_tensor,
)
from pymc_gaussmarkov._inputs.points import NUMBERS, Points, read_points
from pymc_gaussmarkov._processes.discrete import Discrete, fixed_step, from_single_step
from pymc_gaussmarkov._processes.tabled import Tabled
from pymc_gaussmarkov._processes.units import Lasting, LeftOut
from pymc_gaussmarkov._support.graphs import current_value, is_zero, rewritten
from pymc_gaussmarkov._support.pymc_internals import is_random

# A number, an array with one entry per group, or a PyTensor expression; a tensor once stored.
Parameter: TypeAlias = Any
Element: TypeAlias = TensorVariable | float  # an elementwise expression in x and the parameters
Matrix: TypeAlias = Sequence[Sequence[Element]]


class Factored(NamedTuple):
    """The covariance G diag(w) Gᵀ, for when adding it up would lose its smaller parts."""

    columns: Matrix
    weights: Sequence[Element]


Square: TypeAlias = Matrix | Factored | Element  # a state's A or Q; a scalar state needs no lists


class Rule(NamedTuple):
    """A condition on a parameter, with the words of its error.

    ``holds`` works on arrays and on tensors.
    """

    holds: Callable[[Any], Any]
    fault: str
    fix: str


NON_NEGATIVE = Rule(partial(operator.le, 0.0), "negative", "pass zero or more")
POSITIVE = Rule(partial(operator.lt, 0.0), "not positive", "pass a value above zero")

MOST_STATES = 512  # in a filter, whose rows cost their square or their cube

# The parameters that bound a process's domain, and so may be dates.
START, END = "x0", "x1"
_MEANS = ("mu", "mu0", "mu1", "slope", "slope0")


class Default(float):
    """A parameter's default. Unlike a value that the user states, the rows may contradict it."""


def is_default(value: Any) -> bool:
    return getattr(getattr(value, "tag", None), "is_default", False)


class Dated(NamedTuple):
    """An ``x0`` or ``x1`` that was given as dates, which have no number until a variable fixes the
    origin.
    """

    points: Points
    scalar: bool
    labels: Labels = ()


class Factor(NamedTuple):
    """A process that is one block of the state, or several copies of one that differ a little."""

    process: Process
    copies: Mapping[str, TensorVariable] = {}  # parameters with a leading axis of copies


# The state of a term is the Kronecker product of its factors' states.
Factors: TypeAlias = tuple[Factor, ...]


@dataclass_transform(kw_only_default=True, frozen_default=True)
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Process:
    """A Gauss–Markov process: an immutable value with keyword arguments.

    To define your own, subclass this, annotate its parameters as in a dataclass, and write
    :meth:`transition` and :meth:`state_cov` (and :meth:`mean`, unless it is zero) with elementwise
    PyTensor operations. The path f is its mean plus the first entry of a zero-mean state.
    Parameters called ``x0`` and ``x1`` bound the domain, and may be dates. With a fixed number as
    a parameter called ``step``, the process is in discrete time.

    A built-in process's scales, lengths and start may be left out. The variable then chooses them
    from its rows, and adds a hyperprior to the model for each scale and length. A period may be a
    duration, such as ``"7D"`` or ``"1Y"``, if x holds dates.

    ``a + b`` is the sum of two independent processes. ``a * b`` has the product of their
    covariances, and needs means of zero.

    Parameters
    ----------
    name : str, optional
        What ``component=``, ``loadings=`` and ``shared=`` call this term of a sum.
    """

    name: str | None = None

    _rules: ClassVar[Mapping[str, Rule]] = {}
    _is_season: ClassVar[bool] = False  # or a part of one
    _has_innovations: ClassVar[bool] = False  # each step's serves as noise, if that is left out
    _has_series: ClassVar[bool] = False  # it is several, which its loading chooses among
    __array_ufunc__: ClassVar[None] = None  # so that an array times a process reaches __rmul__

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        own_init = "__init__" in vars(cls)
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False, init=not own_init)(
            cls
        )

    def __post_init__(self) -> None:
        if not isinstance(self.name, str | None):
            raise TypeError(f"name is {self.name!r}; pass a string")
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            is_absent = isinstance(value, LeftOut) or (value is None and field.default is None)
            if field.name != "name" and not is_absent:
                object.__setattr__(self, field.name, self._read(field.name, value))

    def _read(self, name: str, value: Any) -> Any:
        argument = f"{name} of {type(self).__name__}"
        if isinstance(value, Dated):
            return value
        if name == "period" and isinstance(value, DURATION_TYPES):
            if (duration := find_duration(value)) is None:
                raise ValueError(
                    f"{argument} is {value!r}; pass a number in units of x, or a duration such as "
                    "'24h', '7D' or '1Y'"
                )
            return Lasting(duration, repr(value))
        if name in (START, END) and not isinstance(value, Variable):
            points = read_points(value := as_labelled(value), argument)
            if points.kind != NUMBERS:
                return Dated(points, np.ndim(value) == 0, labels_of(value)[:1])
        tensor = to_labelled_tensor(value, argument)
        if isinstance(value, Default):
            tensor.tag.is_default = True
        if tensor.ndim > 1:
            raise ValueError(f"{argument} has {tensor.ndim} dims; pass a scalar, or one per group")
        if name in self._rules and (known := current_value(tensor)) is not None:
            holds, fault, fix = self._rules[name]
            refuse_rows(~holds(known), known, argument, fault, fix)
        return tensor

    def transition(self, x: TensorVariable, x_next: TensorVariable) -> tuple[Square, Square]:
        """One step of the state, for ``x <= x_next``: state(x_next) = A state(x) + N(0, Q).

        Returns
        -------
        A, Q
            Square nested lists of elementwise expressions; for a scalar state, two expressions.
            A step of zero must give the identity and zero. In discrete time, only a single step is
            asked for: it must be the same at every x, and its Q may be singular.
        """
        raise NotImplementedError(f"{type(self).__name__} must define transition(x, x_next)")

    def state_cov(self, x: TensorVariable) -> Square:
        """Return the covariance of the state at ``x``, in the form of ``Q``."""
        raise NotImplementedError(f"{type(self).__name__} must define state_cov(x)")

    def mean(self, x: Any) -> TensorVariable:
        """Return the prior mean m(x), at numbers ``x``."""
        x = to_tensor(x, "x")
        if x.ndim == 0:
            self._require_domain(x, "x")
            return pt.as_tensor(self._on_numbers()._mean(x))
        x = self._single_series(x, "x")
        return self._on_numbers()._mean(x) + pt.zeros_like(x)

    def cov(self, x: Any, x2: Any = None) -> TensorVariable:
        """Return the dense prior covariance C(x, x2), at numbers. ``x2`` defaults to ``x``."""
        a = self._single_series(to_tensor(x, "x"), "x")
        b = a if x2 is None else self._single_series(to_tensor(x2, "x2"), "x2")
        low, high = pt.minimum(a[:, None], b), pt.maximum(a[:, None], b)
        return sum((term._cov(low, high) for term in self._on_numbers()._terms), pt.zeros_like(low))

    def _mean(self, x: TensorVariable) -> Element:
        return pt.constant(0.0, dtype="float64")

    def _cov(self, low: TensorVariable, high: TensorVariable) -> Element:
        forward, start = self._first_row(low, high), self.state_cov(low)
        if isinstance(start, Factored):
            with_f = [
                sum(g * h * w for g, h, w in zip(row, start.columns[0], start.weights, strict=True))
                for row in start.columns
            ]
        else:
            with_f = [row[0] for row in as_matrix(start)]
        return sum(a * c for a, c in zip(forward, with_f, strict=True))

    def _first_row(self, low: TensorVariable, high: TensorVariable) -> Sequence[Element]:
        """Return the first row of A, for the step from ``low`` to ``high``."""
        if (discrete := self._discrete()) is None:
            return as_matrix(self.transition(low, high)[0])[0]
        stepping, a, b, _ = discrete
        table = stepping.table(a, b, low.ravel(), high.ravel(), np.zeros(0, np.int64))
        return [table[0, j].reshape(low.shape) for j in range(stepping.size)]

    @property
    def _left_out(self) -> dict[str, LeftOut]:
        """Return the unit of each parameter that the variable has to choose."""
        return {name: value for name, value in vars(self).items() if isinstance(value, LeftOut)}

    @property
    def _has_level(self) -> bool:
        """Return whether the process says, or is to learn, about which value f lies."""
        means = (self._parameters.get(name) for name in ("mu", "mu0"))
        return self._is_user_defined or any(v is not None and not is_default(v) for v in means)

    def _with(self, **values: Any) -> Process:
        return dataclasses.replace(self, **values)

    def _discrete(self) -> Discrete | None:
        """Return the process's single step if it is in discrete time, and otherwise None."""

        def transition(x: TensorVariable, x_next: TensorVariable) -> list[Matrix]:
            A, Q = map(as_matrix, self.transition(x, x_next))
            sizes = {len(row) if isinstance(row, list | tuple) else 0 for row in [A, Q, *A, *Q]}
            if len(sizes) > 1:
                raise not_square(self._label)
            return [A, Q]

        step = fixed_step(self._parameters.get("step"))
        return from_single_step(transition, step, self._label) if step else None

    def _tabled(self, labels: Sequence[Any]) -> tuple[Tabled, list[TensorVariable]] | None:
        """Return the transitions and the tensors that they read, if a kernel writes them.

        ``labels`` are those of its series, if it has several. Their means are the last tensor.
        """
        return None

    @property
    def _series_count(self) -> int:
        """Return how many series it has, or 0 unless its parameters say that it has several."""
        return 0

    @property
    def _per_group(self) -> dict[str, Any]:
        """Return the parameters as scalars, or as vectors with an entry for each group."""
        return self._parameters

    def _for_groups(self, dim: str | None, groups: Sequence[Any]) -> Process:
        """Return the process for these groups, whose labels may tell their axis from the lags'."""
        return self

    def _single_series(self, x: TensorVariable, argument: str) -> TensorVariable:
        for term in self._on_numbers()._leaves:
            for name, value in term._per_group.items():
                if getattr(value, "ndim", 0):
                    raise ValueError(
                        f"{name} has one entry per group, but mean and cov describe one series; "
                        "build the process with one group's values"
                    )
        x = as_column(x, argument)
        self._require_domain(x, argument)
        return x

    def _require_domain(self, x: TensorVariable, argument: str) -> None:
        if (points := current_value(x)) is None:
            return
        for term in self._on_numbers()._leaves:
            for name, side, outside in ((START, "before", np.less), (END, "after", np.greater)):
                if (
                    name in term._parameters
                    and (bound := current_value(getattr(term, name))) is not None
                ):
                    fault, fix = f"{side} {name}={bound}", f"move {name} of {type(term).__name__}"
                    refuse_rows(outside(points, bound), points, argument, fault, fix)

    @property
    def _terms(self) -> tuple[Process, ...]:
        return (self,)

    @property
    def _leaves(self) -> tuple[Process, ...]:
        """Return the processes that are added and multiplied to make this one."""
        return (self,)

    def _blocks(self) -> list[Factors]:
        """Return the blocks that the state of this term is made of, once it is on an axis."""
        return [(Factor(self),)]

    @property
    def _label(self) -> str:
        """Return the name that errors call the process by."""
        return type(self).__name__

    @property
    def _is_user_defined(self) -> bool:
        return not type(self).__module__.startswith("pymc_gaussmarkov.")

    def _has_mean(self) -> bool:
        """Return whether the mean may differ from zero, as far as can be told before there are
        rows.
        """
        if self._is_user_defined:
            if any(isinstance(value, Dated | LeftOut) for value in self._parameters.values()):
                return False
            means = [self._on_numbers().mean(pt.dscalar())]
            return not all(is_zero(mean) for mean in rewritten(means, "canonicalize"))
        means = [v for k, v in self._parameters.items() if k in _MEANS and k not in self._left_out]
        return not all(map(is_zero, means))

    @property
    def _parameters(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {
            name: value for name, value in values.items() if name != "name" and value is not None
        }

    @property
    def _starts_at_origin(self) -> bool:
        """Return whether ``x0=None`` means the origin, and not that there is no start."""
        return False

    def _on_axis(self, axis: Axis) -> Process:
        """Return a copy whose ``x0`` and ``x1`` are numbers on ``axis``."""
        placed = copy.copy(self)
        for name in (START, END):
            value, argument = getattr(self, name, None), f"{name} of {type(self).__name__}"
            if isinstance(value, Dated):
                numbers, labels = axis.to_numbers(value.points, argument), value.labels
                value = to_tensor(numbers[0] if value.scalar else numbers, argument)
                value.tag.labels = labels
            elif value is not None:
                axis.require(NUMBERS, argument)
            elif name == START and self._starts_at_origin:
                value = Process._read(self, name, Default(0.0))
            else:
                continue
            object.__setattr__(placed, name, value)
        return placed

    def _in_order(self, paths: Callable[[str | None], Sequence[Any]]) -> Process:
        """Return a copy whose labelled parameters are in the order of their term's paths.

        ``paths`` gives the labels of those from a term's name: the groups, or the shared levels.
        """
        ordered = copy.copy(self)
        names = [name for name, value in self._per_group.items() if getattr(value, "ndim", 0)]
        vectors = {name: (getattr(self, name), [0]) for name in names}
        vars(ordered).update(in_label_order(vectors, paths(self.name), self._label))
        return ordered

    def _for_copy(self, position: int) -> Process:
        """Return the process with one entry of each parameter that has one for each copy."""
        single = copy.copy(self)
        for name in (name for name, value in self._per_group.items() if getattr(value, "ndim", 0)):
            value = getattr(self, name)
            entry = (
                pt.constant(value.data[position])
                if isinstance(value, Constant)
                else value[position]
            )
            object.__setattr__(single, name, entry)
        return single

    def _on_numbers(self) -> Process:
        for name in self._left_out:
            raise ValueError(
                f"{name} of {self._label} has no value until a variable has seen the rows; state "
                "it as a number, to use the process by itself"
            )
        parameters = self._parameters
        placed = not any(isinstance(value, Dated) for value in parameters.values())
        if placed and (START in parameters or not self._starts_at_origin):
            return self
        return self._on_axis(Axis())

    def __add__(self, other: Process) -> Process:
        if not isinstance(other, Process):
            raise TypeError(
                f"only a process can be added to a process, not {type(other).__name__}; "
                "put a mean in mu= or in the distribution's offset="
            )
        return Sum(self._terms + other._terms)

    def __radd__(self, other: int) -> Process:
        """Allow ``sum(processes)``, which starts from 0."""
        return self if isinstance(other, int) and other == 0 else self + other  # type: ignore[operator]

    def __mul__(self, other: Process) -> Process:
        if not isinstance(other, Process):
            raise TypeError(
                f"only a process can multiply a process, not {type(other).__name__}, which might "
                "scale the path or its variance; set the size with eta= or sigma=, or multiply "
                "the path row by row with the distribution's loadings="
            )
        products = tuple(Product(a._leaves + b._leaves) for a in self._terms for b in other._terms)
        return products[0] if len(products) == 1 else Sum(products)

    def __rmul__(self, other: Process) -> Process:
        return self * other

    def __repr__(self) -> str:
        values = self._parameters.items()
        shown = [f"{k}={show(v, digits=12 if k in (START, END) else 6)}" for k, v in values]
        shown += [] if self.name is None else [f"name={self.name!r}"]
        return f"{type(self).__name__}({', '.join(shown)})"


class Sum(Process):
    """A sum of independent processes."""

    def __init__(self, terms: tuple[Process, ...]) -> None:
        vars(self)["_addends"] = terms

    @property
    def _terms(self) -> tuple[Process, ...]:
        return vars(self)["_addends"]

    def _mean(self, x: TensorVariable) -> Element:
        return sum(term.mean(x) for term in self._terms)

    @property
    def _leaves(self) -> tuple[Process, ...]:
        return tuple(leaf for term in self._terms for leaf in term._leaves)

    def _on_axis(self, axis: Axis) -> Process:
        return Sum(tuple(term._on_axis(axis) for term in self._terms))

    def _in_order(self, paths: Callable[[str | None], Sequence[Any]]) -> Process:
        return Sum(tuple(term._in_order(paths) for term in self._terms))

    def _on_numbers(self) -> Process:
        return Sum(tuple(term._on_numbers() for term in self._terms))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._terms))


class Product(Process):
    """The process whose covariance is the product of others'. It has the first name among them."""

    def __init__(self, factors: tuple[Process, ...], *, checked: bool = False) -> None:
        for factor in () if checked else factors:
            if factor._has_mean():
                raise ValueError(
                    f"{factor!r} has a mean, and a product multiplies only covariances; give each "
                    "factor a mean of zero, and add the mean as a term or as offset="
                )
        names = (factor.name for factor in factors if factor.name is not None)
        vars(self).update(_factors=factors, name=next(names, None))

    @property
    def _leaves(self) -> tuple[Process, ...]:
        return vars(self)["_factors"]

    def _blocks(self) -> list[Factors]:
        choices = itertools.product(*(factor._blocks() for factor in self._leaves))
        return [tuple(itertools.chain(*choice)) for choice in choices]

    def _cov(self, low: TensorVariable, high: TensorVariable) -> Element:
        return math.prod(factor._cov(low, high) for factor in self._leaves)

    def _on_axis(self, axis: Axis) -> Process:
        return Product(tuple(factor._on_axis(axis) for factor in self._leaves), checked=True)

    def _in_order(self, paths: Callable[[str | None], Sequence[Any]]) -> Process:
        factors = (factor._in_order(lambda _: paths(self.name)) for factor in self._leaves)
        return Product(tuple(factors), checked=True)

    def _for_copy(self, position: int) -> Process:
        return Product(tuple(factor._for_copy(position) for factor in self._leaves), checked=True)

    def _on_numbers(self) -> Process:
        return Product(tuple(factor._on_numbers() for factor in self._leaves), checked=True)

    def __repr__(self) -> str:
        return " * ".join(map(repr, self._leaves))


def as_matrix(value: Any) -> Matrix:
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return value.tolist()
    return value if isinstance(value, list | tuple) else [[value]]


def not_square(owner: str) -> Exception:
    return ValueError(
        f"the A, Q and state_cov of {owner} must be square and of one size; "
        "return each as a list of rows"
    )


def show(value: Any, digits: int = 6) -> str:
    if isinstance(value, Dated):
        return value.points.show(0) if value.scalar else f"<{len(value.points.values)} dates>"
    if isinstance(value, LeftOut):
        return repr(value)
    if isinstance(value, int | tuple):
        return str(list(value) if isinstance(value, tuple) else value)
    if isinstance(value, Constant):
        data = value.data
        if data.ndim > 1 or data.size > 6:
            return f"<{' × '.join(map(str, data.shape))} numbers>"
        listed = ", ".join(f"{number:.{digits}g}" for number in data.ravel())
        return f"[{listed}]" if data.ndim else listed
    named = (v.name for v in ancestors([value], filter(is_random, ancestors([value]))) if v.name)
    return value.name or f"f({', '.join(dict.fromkeys(named))})"


def polynomial(z: Element, coefficients: Sequence[Element]) -> Element:
    """Return Σ coefficients[k] z^k, by Horner's rule."""
    values = [float(value) if isinstance(value, Real) else value for value in coefficients]
    result: Any = values[-1]
    for value in reversed(values[:-1]):
        result = result * z if isinstance(value, float) and not value else result * z + value
    return result
