"""A variable resolved for its rows, from which its log density, root and conditioner all come."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._inputs.axes import known_axis
from pymc_gaussmarkov._inputs.vectors import unpack
from pymc_gaussmarkov._methods.at_the_time import AtTheTime
from pymc_gaussmarkov._methods.conditioner import Conditioner, Draws
from pymc_gaussmarkov._methods.correlated.conditioning import Correlated
from pymc_gaussmarkov._methods.correlated.logp import correlated_logp
from pymc_gaussmarkov._methods.costs import DataFacts, Route, direct_seconds
from pymc_gaussmarkov._methods.demeaned import Demeaned
from pymc_gaussmarkov._methods.direct import DirectFilter, has_direct_density
from pymc_gaussmarkov._methods.filter import Filter
from pymc_gaussmarkov._methods.floor import floored_logp, needs_floor
from pymc_gaussmarkov._methods.padded import PaddedFilter, PaddedRoot
from pymc_gaussmarkov._methods.prepared import Prepared
from pymc_gaussmarkov._methods.regression.conditioning import Regressed, RegressedAlone
from pymc_gaussmarkov._methods.regression.latent import StagedRoot
from pymc_gaussmarkov._methods.regression.logp import RegressedFilter
from pymc_gaussmarkov._methods.regression.split import Split, needs_fixed_rows
from pymc_gaussmarkov._methods.root import Root, Summary
from pymc_gaussmarkov._methods.routes import (
    choose_route,
    coefficient_route,
    colouring_split,
    steering_route,
    warn_if_slow,
)
from pymc_gaussmarkov._methods.sequential import sequential_filter, sequential_root, whitener
from pymc_gaussmarkov._support.graphs import (
    current_shape,
    current_value,
    equals,
    is_known,
    typical_values,
)
from pymc_gaussmarkov._terms.order import find_ties
from pymc_gaussmarkov._terms.padding import Padding, for_these_rows
from pymc_gaussmarkov._terms.spec import Spec
from pymc_gaussmarkov._terms.terms import TermSum
from pymc_gaussmarkov._terms.values import Inputs, Rows, rows_of

_unchanged = CheckAndRaise(
    ValueError,
    "x, group, axes or a loading's labels have changed since this function was compiled, and it "
    "rests on their distinct values; compile it again, as pm.sample does by itself",
)


class System:
    """A variable's process and rows as the methods see them, and the route that they take.

    ``process`` and ``facts`` include any fillers. A graph's system is made afresh for each graph,
    since ``pm.set_data`` may have changed the rows.
    """

    def __init__(
        self, spec: Spec, facts: DataFacts, new: Rows | None = None, *, may_floor: bool = False
    ) -> None:
        self.spec, self.process, self.facts, self.may_floor = spec, spec.process, facts, may_floor
        self.given_rows, self.padding = facts.known_rows, None
        if self.process.needs_fillers and (rows := self.given_rows) is not None:
            self.padding = padding = Padding(self.process, rows.x, rows.group, new)
            group = padding.group
            if isinstance(facts.group, Variable):
                group = pt.concatenate([group[: padding.count], facts.group])
            self.process = padding.process
            self.facts = facts._replace(
                rows=len(padding.x),
                x=padding.x,
                group=group,
                known_group=padding.group,
                axes=padding.axes(facts.axes),
            )

    @cached_property
    def route(self) -> Route:
        """Return the cheapest route, raising if the model is too large for all of them."""
        return choose_route(self.process, self.facts)


class GraphSystem(System):
    """The system of a variable whose inputs are tensors, as those now stand.

    Values with batch dims take one sequential filter, and so does a ``noise_cov``.
    """

    def __init__(self, spec: Spec, inputs: Inputs, *, has_batch: bool = False) -> None:
        x, group = current_value(inputs.x), current_value(inputs.group)
        noise, rows = current_value(inputs.noise), current_shape(inputs.x)[0] or 1
        if group is not None and not group.ndim:
            group = np.broadcast_to(group, rows)
        may_floor = not spec.correlated and needs_floor(
            spec.process, inputs.parameters, *rows_of(inputs)
        )
        obstacle = None if may_floor else spec.obstacle  # the floor gives each row a variance
        facts = DataFacts(
            rows,
            x,
            group if isinstance(inputs.group, Constant) else inputs.group,
            group,
            "the variable has batch dims" if has_batch else obstacle,
            noisy=noise is None or bool(np.all(noise.diagonal() if spec.correlated else noise)),
            changeable=not all(
                isinstance(v, Constant) for v in (inputs.x, inputs.group, *inputs.axes.values())
            ),
            axes={name: known_axis(values, name) for name, values in inputs.axes.items()},
        )
        super().__init__(spec, facts, may_floor=may_floor)
        self.inputs = inputs

    @cached_property
    def route(self) -> Route:
        process, facts = self.spec.process, self.facts
        route = choose_route(self.process, facts)
        if (
            facts.obstacle is None
            and not facts.axes
            and has_direct_density(process, self.given_rows)
        ):
            return route._replace(seconds=direct_seconds(process, facts), is_direct=True)
        return route

    def check_size(self) -> None:
        """Raise if the log density is too large for every route, and warn if it is slow."""
        warn_if_slow(self.spec, self.facts, self.route)

    def refuse_one_large_state(self) -> None:
        """Raise if the model is too large without the floor, which lets it be taken in parts."""
        choose_route(self.process, self.facts._replace(obstacle=self.spec.obstacle))

    def logp(self, y: TensorVariable) -> TensorVariable:
        """Return the log density of y. Rows where it is NaN are integrated out."""
        spec, noise, is_noisy = self.spec, self.inputs.noise, self.facts.noisy
        inputs = spec.with_own_variance(self.inputs)
        if spec.correlated:
            return correlated_logp(self.filter(inputs), noise, y)  # type: ignore[arg-type]
        if not self.may_floor or (is_noisy and isinstance(noise, Constant)):
            return self.filter(inputs).logp(y)
        expects_zeros = not is_noisy or not (spec.noisy or is_known(noise))
        return floored_logp(self.filter, spec.process, inputs, y, expects_zeros=expects_zeros)

    def filter(self, inputs: Inputs) -> Filter:
        """Return the route's filter for the variable's inputs, with some variances as the noise."""
        if self.route.is_direct:
            return DirectFilter(self.spec.process, inputs)
        if not self.process.needs_fillers:
            return self._unpadded_filter(inputs)
        padding = Padding.of(self.spec.process, inputs)
        return PaddedFilter(padding, self._unpadded_filter(padding.inputs(inputs)))

    def _unpadded_filter(self, inputs: Inputs) -> Filter:
        if not (split := self.route.split).regressed:
            return sequential_filter(self.process, inputs)
        held = self._held_rows(split, inputs)
        return RegressedFilter(self.process, split, held, noisy=self.facts.noisy)

    def steering_split(self) -> Split:
        """Return the split for a reparametrized path, raising if it is too large for all."""
        facts = self.facts._replace(noisy=True, apart=False, changeable=False)
        route = steering_route(self.process, facts)
        warn_if_slow(self.spec, facts, route)
        return route.split

    def root(self, split: Split | None = None, summary: Summary | None = None) -> Root:
        """Return the root of a latent path.

        Without a split, it is the one that maps normals to the path most quickly.
        """
        if self.process.needs_fillers:
            return PaddedRoot(self.spec.process, self.inputs)
        split = colouring_split(self.process, self.facts) if split is None else split
        rows, terms = self.facts.known_rows, self.process.terms
        moving = (term for term in terms if not term.space.is_static)
        has_ties = bool(
            rows and any(find_ties(rows.along(t.axis), t.series(rows.group)) for t in moving)
        )
        inputs = self._held_rows(split, self.inputs, has_ties=has_ties)
        if not split.regressed:
            return sequential_root(self.process, inputs)
        return StagedRoot(self.process, split, inputs, summary)

    def _held_rows(self, split: Split, inputs: Inputs, *, has_ties: bool = False) -> Inputs:
        """Return the inputs with x and group as constants, if the split or a root's ties need that.

        The offset then raises if they change.
        """
        process, facts = self.process, self.facts
        names = {process.terms[i].name for i in split.regressed if process.terms[i].is_packed}
        labels = [unpack(v)[1] for name, v in inputs.loadings.items() if name in names and v.owner]
        if not ((facts.changeable or labels) and (has_ties or needs_fixed_rows(process, split))):
            return inputs
        group = facts.known_group if inputs.group.ndim else current_value(inputs.group)
        same = equals(inputs.x, facts.x) & equals(inputs.group, group)  # type: ignore[arg-type]
        for positions in labels:
            same &= equals(positions, typical_values([positions])[0])  # type: ignore[index]
        for name, values in inputs.axes.items():
            same &= equals(values, facts.axes[name])
        axes = {name: pt.constant(values) for name, values in facts.axes.items()}
        offset = inputs.offset + _unchanged(pt.switch(same, 0.0, np.nan), same)  # JAX gets the NaN
        return inputs.but(
            x=pt.constant(facts.x), group=pt.constant(group), offset=offset, axes=axes
        )


class DrawSystem(System):
    """The system of a variable whose inputs are arrays of draws, for its rows or ``new`` points.

    If it is ``moving``, x differs between draws, and ``rows`` has that of any one of them. It may
    be used to leave out groups, or be of a path that is ``stored`` in a trace.
    """

    def __init__(
        self,
        spec: Spec,
        rows: Rows,
        new: Rows | None,
        *,
        moving: bool = False,
        by_group: bool = False,
        stored: bool = False,
    ) -> None:
        facts = DataFacts(
            rows.size,
            None if moving else rows.x,
            rows.group,
            rows.group,
            spec.obstacle if spec.correlated else None,  # any other is met draw by draw
            noisy=spec.noise is not None or stored,
            apart=False,
            by_group=by_group,
            axes=rows.axes,
        )
        spec = replace(spec, process=for_these_rows(spec.process, rows.extended(new)))
        super().__init__(spec, facts, new, may_floor=not spec.correlated)
        self.facts = self.facts._replace(points=self.facts.group if new is None else new.group)
        self.rows, self.new, self.moving = rows, new, moving

    def conditioner(
        self, *, plain: bool, only: Sequence[int] | None = None, means: Collection[str] = ()
    ) -> Conditioner:
        """Return the route's conditioner.

        ``plain`` says that no readout has a loading or a derivative. ``only`` has the terms that
        all readouts keep to, if their draws need not be part of a draw of the whole path. They
        may have the ``means`` of some terms over the rows.
        """
        sequential = whitener(self.spec.process, plain=plain and not means)
        if only is None or means:
            split = self.route.split
        else:
            split = coefficient_route(self.process, self.facts, only).split
        static = {i for i in split.regressed if self.process.terms[i].space.is_static}
        averaged = {i for i, name in enumerate(self.process.names) if name in means}
        method: Callable[..., Conditioner] = sequential
        if self.spec.correlated:
            method = partial(Correlated, kind=sequential)
        elif (
            only is not None
            and split.regressed
            and static.issuperset(only)
            and averaged <= {*split.regressed}
        ):
            method = partial(RegressedAlone, split=split)
        elif split.regressed:
            method = partial(Regressed, split=split)
        if means:
            method = partial(Demeaned, names=means, method=method)
        return Prepared(
            self.spec.process,
            self.rows,
            self.new,
            partial(method, self.process),
            self.padding,
            may_floor=self.may_floor,
            moving=self.moving,
        )


def conditioner_at_the_time(
    spec: Spec, rows: Rows, new: Rows, given: str, *, plain: bool
) -> Conditioner:
    """Return a conditioner for new points that are ``given`` the past, or the rows so far."""

    def method_for(all_rows: Rows) -> Conditioner:
        return DrawSystem(spec, all_rows, None).conditioner(plain=plain)

    return AtTheTime(spec.process, rows, new, given, method_for)


def determined_rows(process: TermSum, rows: Rows, draws: Draws, *, repeats: bool) -> np.ndarray:
    """Return whether earlier rows determine each row's y. Plain ``repeats`` count only if asked."""
    process = process.without_tables(keep_series=True)
    method = whitener(process)(process, rows, None)
    return method.determined(draws) if repeats else method.solved_rows(draws)
