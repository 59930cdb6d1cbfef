"""The regressed terms of a latent path, from the standard normals of their starts and shocks."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_gaussmarkov._methods.regression.design import Design
from pymc_gaussmarkov._sweeps.expr import sqrt, where
from pymc_gaussmarkov._sweeps.op import apply_sweep
from pymc_gaussmarkov._sweeps.sweep import Port, Sweep, carried
from pymc_gaussmarkov._terms import linalg
from pymc_gaussmarkov._terms.order import previous_x
from pymc_gaussmarkov._terms.ports import copy_ports
from pymc_gaussmarkov._terms.state_space import StateSpace
from pymc_gaussmarkov._terms.values import Inputs


@lru_cache(maxsize=128)
def _walk_sweep(space: StateSpace) -> Sweep:
    (x_previous,), (x,) = Port("x_previous").read(), Port("x").read()
    (step,), valid = space.steps(x_previous, x)
    pairs = zip(step.w, Port("normals", len(step.w)).read(), strict=True)
    shocks = linalg.array([sqrt(variance) * normal for variance, normal in pairs])
    state = step.A @ linalg.array(carried(space.size)) + step.G @ shocks
    return Sweep.record({Port("path"): [where(valid, step.mean + state[0], np.nan)]}, list(state))


class SharedPaths:
    """Their sum at the rows. The normals are those of the still terms, and then of each walk."""

    def __init__(self, design: Design, inputs: Inputs) -> None:
        self.design, self.inputs, terms = design, inputs, design.process.terms
        self.index, self.roots = design.roots(inputs)
        self.starts = int(self.index[:, 1].max(initial=-1)) + 1
        self.shapes = [
            [(terms[i].copies, terms[i].space.shapes[0][1], len(sites.x)) for i in sites.members]
            for sites in design.sites
        ]
        self.normals = self.starts + sum(int(np.prod(s)) for own in self.shapes for s in own)

    def __call__(self, normals: Any) -> Any:
        design, inputs, taken, at_sites = self.design, self.inputs, self.starts, []
        for sites, shapes in zip(design.sites, self.shapes, strict=True):
            rows, total = (previous_x(sites.x, sites.series), sites.x, sites.series), 0.0
            for i, shape in zip(sites.members, shapes, strict=True):
                term, count = design.process.terms[i], int(np.prod(shape))
                ports = copy_ports([term], inputs, *rows)
                ports["normals"] = normals[taken : taken + count].reshape(shape)
                total += apply_sweep(_walk_sweep(term.space), ports, "path")[0].sum(axis=(0, 1))
                taken += count
            at_sites.append(total)
        unknowns = pt.concatenate([*at_sites, np.zeros(design.size - design.site_count)])
        if self.starts:
            unknowns = unknowns[self.index[:, 0]].inc(self.roots[0] * normals[self.index[:, 1]])
        dense, values, path = design.columns(inputs, inputs.loadings)
        for i, own in enumerate(design.unknowns(design.group)):
            path += values[i] * unknowns[own]
        return path + (dense * unknowns[design.sparse_count :]).sum(axis=1)
