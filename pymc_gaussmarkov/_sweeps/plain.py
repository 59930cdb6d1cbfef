"""A sweep run row by row in Python, with no LLVM: to read, to debug, and to test kernels by."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pymc_gaussmarkov._sweeps.sweep import CARRY, ROW, UNIFORM, Port, Sweep

_OPERATIONS: Mapping[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("abs", "sqrt", "exp", "expm1", "log", "sin", "cos")},
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "ratio": lambda a, b: np.divide(a, b) if b else 0.0,
    "lt": lambda a, b: float(a < b),
    "le": lambda a, b: float(a <= b),
    "eq": lambda a, b: float(a == b),
    "veto": lambda possible, a: a if possible and a > -np.inf else -np.inf,
    **dict.fromkeys(("where", "switch"), lambda condition, yes, no: yes if condition else no),
}


def run_plainly(sweep: Sweep, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Run a sweep in Python, with the arguments and the results of :func:`kernel.run`."""
    n = next(arrays[port.name].shape[2] for port in sweep.inputs if port.layout == ROW)
    batch = max(len(arrays[port.name]) for port in sweep.inputs)

    def length(port: Port) -> int:
        return {UNIFORM: 1, ROW: n}.get(port.layout) or arrays[port.like].shape[2]

    def element(port: Port, row: int) -> int:
        if port.layout in (UNIFORM, ROW):
            return row if port.layout == ROW else 0
        return arrays[port.layout][row]

    def evaluate(member: int, row: int, carry: list[float]) -> list[float]:
        values: list[float] = []
        for op, *args in sweep.program.instructions:
            if op == "constant":
                values.append(float.fromhex(args[0]))
            elif op != "input":
                values.append(_OPERATIONS[op](*(values[arg] for arg in args)))
            elif args[0][0] == CARRY:
                values.append(carry[args[0][1]])
            else:
                port, column = args[0]
                array = arrays[port.name]
                values.append(array[member % len(array), column, element(port, row)])
        return [values[output] for output in sweep.program.outputs]

    results = {port.name: np.zeros((batch, port.width, length(port))) for port in sweep.outputs}
    with np.errstate(all="ignore"):
        for member in range(batch):
            carry = [0.0] * sweep.carry
            for row in reversed(range(n)) if sweep.reverse else range(n):
                carry, ports = sweep.split(evaluate(member, row, carry))
                for port, columns in ports.items():
                    results[port.name][member, :, element(port, row)] += columns
    return results


def listing(sweep: Sweep) -> str:
    """Return the instructions, stage by stage, and then where each result goes."""

    def show(i: int) -> str:
        op, *args = sweep.program.instructions[i]
        if op == "constant":
            return repr(float.fromhex(args[0]))
        if op == "input":
            source, column = args[0]
            return f"{getattr(source, 'name', source)}[{column}]"
        return f"{op}({', '.join(f'v{arg}' for arg in args)})"

    lines = []
    for name in ("once", "before", "chain", "after"):
        if stage := getattr(sweep.stages, name):
            lines += [f"{name}:", *(f"  v{i} = {show(i)}" for i in stage)]
    carry, ports = sweep.split(sweep.program.outputs)
    results = {CARRY: carry} | {port.name: columns for port, columns in ports.items()}
    lines += [f"{name} <- {', '.join(f'v{i}' for i in v)}" for name, v in results.items() if v]
    return "\n".join(lines)
