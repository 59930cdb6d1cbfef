"""A formula's text as its response, fixed effects, paths and effects by group.

This is the one file that knows the objects of ``formulae``. A formula sees only the table's
columns, that library's functions and NumPy's elementwise ones.
"""

from __future__ import annotations

import copy
from collections.abc import Collection, Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulae.categorical import ENCODINGS
from formulae.environment import Environment
from formulae.matrices import DesignMatrices
from formulae.parser import Parser
from formulae.resolver import Resolver
from formulae.scanner import Scanner
from formulae.terms import Call, Intercept, Model, Term
from formulae.terms.call_resolver import LazyCall, LazyVariable
from formulae.transforms import TRANSFORMS

from pymc_gaussmarkov._inputs.arrays import refuse_rows, to_floats
from pymc_gaussmarkov._inputs.labels import listed
from pymc_gaussmarkov._priors.hyperpriors import nearest

_NUMPY = {name: value for name, value in vars(np).items() if isinstance(value, np.ufunc)}
_FUNCTIONS = {**TRANSFORMS, **ENCODINGS, **_NUMPY}
_ENVIRONMENT = Environment([_FUNCTIONS | {"np": SimpleNamespace(**_NUMPY)}])
INTERCEPT = "Intercept"


class Expression(NamedTuple):
    """A column, or a function of columns."""

    tree: Any

    @property
    def text(self) -> str:
        return str(self.tree)

    def of(self, table: Any) -> Any:
        with np.errstate(all="ignore"):  # what is not finite is refused by its row
            values = self.tree.eval(table, _ENVIRONMENT)
        return values.data if hasattr(values, "contrast") else values  # C(k) is k's labels


class Path(NamedTuple):
    """A call of one of our own functions, such as ``season(t, 12)``."""

    function: str
    axis: Expression
    options: Mapping[str, Any]
    by: Expression | None
    name: str | None


class Block(NamedTuple):
    """What all rows share, which has no factors, or what one bracket gives each group."""

    factors: tuple[Expression, ...]
    terms: Sequence[Any]  # for Linear
    paths: Sequence[Path]

    @property
    def plain_effects(self) -> list[Expression]:
        """Return the columns that its terms read as they stand, in order."""
        trees = (_tree(part) for term in self.terms for part in getattr(term, "components", ()))
        return [Expression(tree) for tree in trees if isinstance(tree, LazyVariable)]


class Parsed(NamedTuple):
    response: Expression
    success: Any  # the level in y[level]
    trials: Expression | None
    offsets: Sequence[Expression]
    blocks: Sequence[Block]  # the first has the fixed effects
    columns: frozenset[str]  # that the right side and the trials read
    plain_columns: frozenset[str]  # those that are effects as they stand
    response_columns: frozenset[str]


class _BracketResolver(Resolver):
    """Notes each term's bracket, since effects are correlated only within one."""

    def visitBinaryExpr(self, expr: Any) -> Any:
        result = super().visitBinaryExpr(expr)
        if expr.operator.kind == "PIPE":
            for term in getattr(result, "terms", [result]):
                term.bracket = id(expr)
        return result


def _tree(component: Any) -> Any:
    return component.call if isinstance(component, Call) else LazyVariable(component.name)


def _columns(tree: Any, known: Collection[Any], paths: Collection[str]) -> Iterator[str]:
    """Yield the columns that an expression reads, and refuse a name that does not exist."""
    if isinstance(tree, LazyVariable) and tree.name in known:
        yield tree.name
    elif isinstance(tree, LazyVariable) and tree.name not in ENCODINGS:
        raise ValueError(
            f"formula has {tree.name!r}, which is no column of data; {nearest(tree.name, known)}"
        )
    elif isinstance(tree, LazyCall) and tree.callee in paths:
        raise ValueError(
            f"formula has {tree} inside another term; add it by itself, as in "
            f"{tree.callee}(t), {tree.callee}(t, by=z) or ({tree.callee}(t) | id)"
        )
    elif isinstance(tree, LazyCall) and not (
        tree.callee in _FUNCTIONS or tree.callee.removeprefix("np.") in _NUMPY
    ):
        offered = [*paths, *TRANSFORMS, "log", "log1p", "exp", "sqrt"]
        raise ValueError(
            f"formula has {tree.callee}(), which is no function that it knows; "
            f"{nearest(tree.callee, offered)} Compute anything else as a column of data"
        )
    for part in (*getattr(tree, "args", ()), *getattr(tree, "kwargs", {}).values()):
        yield from _columns(part, known, paths)


def _read_path(call: Any, parameters: Sequence[str]) -> Path:
    """Read a call whose positional arguments are a column and then these parameters."""
    form = f"{call.callee}({', '.join(['t', *parameters])}, by=, name=)"
    given = dict(zip(parameters, call.args[1:], strict=False))
    if not 0 < len(call.args) <= 1 + len(parameters) or given.keys() & call.kwargs.keys():
        raise ValueError(f"formula has {call}, but the form is {form}")
    for key in call.kwargs.keys() - {*parameters, "by", "name"}:
        raise ValueError(f"formula has {key}= in {call}, but the form is {form}")
    given |= call.kwargs
    by, options = given.pop("by", None), {}
    for key, tree in given.items():
        try:
            options[key] = tree.eval({}, Environment([]))
        except KeyError:
            raise ValueError(
                f"{key} of {call} is {tree}; write a number there, or text in quotes"
            ) from None
    if not isinstance(name := options.pop("name", None), str | None):
        raise ValueError(f"name of {call} is {name!r}; write text in quotes")
    return Path(call.callee, Expression(call.args[0]), options, by and Expression(by), name)


def _describe(formula: str) -> Any:
    if not isinstance(formula, str):
        raise TypeError(f"formula is a {type(formula).__name__}; pass text, such as 'y ~ trend(t)'")
    try:
        found = _BracketResolver(Parser(Scanner(formula).scan()).parse()).resolve()
    except Exception as error:  # its scanner, parser and terms each have errors of their own
        fix = (
            "write (1 | id) + (0 + a | id) for ||"
            if "||" in formula
            else "write it as in "
            "'y ~ trend(t) + a + (1 | id)', with `backticks` round a name that has spaces"
        )
        raise ValueError(f"formula {formula!r} cannot be read ({error}); {fix}") from None
    if getattr(found, "response", None) is None:
        raise ValueError(f"formula {formula!r} has no response; write it as in 'y ~ trend(t)'")
    return found


def parse(formula: str, known: Collection[Any], paths: Mapping[str, Sequence[str]]) -> Parsed:
    """Read a formula in the ``known`` columns. ``paths`` has the parameters of our functions."""
    description, offsets, read, plain = _describe(formula), [], [], set()
    brackets: dict[Any, tuple[Sequence[Any], list[Any]]] = {None: ((), description.common_terms)}
    for term in description.group_terms:
        key = term.bracket, term.factor.name
        brackets.setdefault(key, (term.factor.components, []))[1].append(term.expr)
    blocks = []
    for factors, terms in brackets.values():
        linear, moving = [], []
        for term in terms:
            trees = [_tree(part) for part in getattr(term, "components", ())]
            callee = getattr(trees[0], "callee", "") if len(trees) == 1 else ""
            if callee in paths:
                moving.append(path := _read_path(trees[0], paths[callee]))
                read += [part.tree for part in (path.axis, path.by) if part]
                continue
            read += trees
            plain |= {tree.name for tree in trees if isinstance(tree, LazyVariable)}
            if callee == "offset" and (factors or len(trees[0].args) != 1):
                raise ValueError(f"formula has {term.name}; write offset(e), outside any bracket")
            if callee == "offset":
                offsets.append(Expression(trees[0].args[0]))
            else:
                linear.append(term)
        read += map(_tree, factors)
        blocks.append(Block(tuple(Expression(_tree(part)) for part in factors), linear, moving))
    (response,) = description.response.term.components
    tree, trials = _tree(response), None
    if getattr(tree, "callee", None) in ("p", "prop", "proportion") and len(tree.args) == 2:
        tree, trials = tree.args[0], Expression(tree.args[1])
        read.append(trials.tree)
    columns = frozenset(name for part in read for name in _columns(part, known, paths))
    success, of_response = (
        getattr(response, "reference", None),
        frozenset(_columns(tree, known, paths)),
    )
    return Parsed(
        Expression(tree), success, trials, offsets, blocks, columns, frozenset(plain), of_response
    )


def with_effect_of(terms: Sequence[Any], labels: Expression) -> list[Any]:
    """Return the terms, with a mean for each label if they lack one."""
    is_there = any(term.name in (labels.text, f"C({labels.text})") for term in terms)
    tree = labels.tree if labels.text.startswith("C(") else LazyCall("C", [labels.tree], {})
    return list(terms) if is_there else [*terms, Term(Call(tree))]


class Linear:
    """The columns that some terms make of a table, coded and centred as at the fit."""

    def __init__(self, terms: Sequence[Any], table: pd.DataFrame) -> None:
        terms = sorted(copy.deepcopy(list(terms)), key=lambda term: not isinstance(term, Intercept))
        with np.errstate(all="ignore"):
            self.matrix = DesignMatrices(Model(*terms), table, _ENVIRONMENT).common
        found = self.matrix.terms if terms else {}
        self.labels_by_term = {name: list(term.labels) for name, term in found.items()}

    def of(self, table: pd.DataFrame) -> pd.DataFrame:
        if not self.labels_by_term:
            return pd.DataFrame(index=range(len(table)))
        parts = (p for term in self.matrix.terms.values() for p in getattr(term, "components", ()))
        for part in (part for part in parts if part.kind == "categoric"):
            values = np.asarray(Expression(_tree(part)).of(table))
            fix = f"the fit has no effect for it, so use one of {listed(part.levels)}"
            refuse_rows(~pd.Index(values).isin(part.levels), values, part.name, "a new level", fix)
        with np.errstate(all="ignore"):
            values = to_floats(self.matrix.evaluate_new_data(table).design_matrix, "formula")
        labels = [label for labels in self.labels_by_term.values() for label in labels]
        for label, column in zip(labels, values.T, strict=True):
            refuse_rows(~np.isfinite(column), column, label, "not finite", "mend or drop that row")
        return pd.DataFrame(values, columns=labels)
