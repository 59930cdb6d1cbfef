"""Every use of the parts of llvmlite that its manual does not promise."""

from __future__ import annotations

from typing import Any

from llvmlite import ir


def keep_loops_as_written(module: Any) -> None:
    """For short loops. Unrolled, vectorised or handed to memset, they start too slowly."""
    flags = [("llvm.loop.unroll.runtime.disable",), ("llvm.loop.isvectorized", ir.IntType(32)(1))]
    for function in module.functions:
        if not function.is_declaration:
            set.add(function.attributes, '"no-builtins"')  # which llvmlite does not list
            hints = [module.add_metadata([ir.MetaDataString(module, k), *v]) for k, *v in flags]
            for block in function.blocks:
                loop = module.add_metadata(
                    [*hints, ir.MetaDataString(module, f"{function.name}{block.name}")]
                )
                loop.operands = (loop, *hints)
                block.terminator.set_metadata("llvm.loop", loop)
