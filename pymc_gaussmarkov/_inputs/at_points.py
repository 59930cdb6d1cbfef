"""Values that a user gives for new points: an offset, a noise or a loading."""

from __future__ import annotations

from typing import Any

from pytensor.tensor import TensorVariable

from pymc_gaussmarkov._support.graphs import current_shape


def fit_to_points(tensor: Any, argument: str, wanted: tuple[Any, ...]) -> TensorVariable:
    """Ready to broadcast to ``wanted``, which is ``(points,)`` or ``(groups, points)``."""
    shape = current_shape(tensor)
    if len(wanted) == 1 and shape[1:] == (1,):
        tensor, shape = tensor[:, 0], shape[:1]
    elif len(wanted) == 2 and shape == wanted[:1] != (1,):
        if wanted[0] == wanted[1]:
            raise ValueError(
                f"{argument} has {wanted[0]} values, as many as both the groups and the points; "
                f"pass {argument}[:, None] for one per group, or {argument}[None] for one per point"
            )
        tensor, shape = tensor[:, None], (*shape, 1)
    pairs = zip(reversed(shape), reversed(wanted), strict=False)
    if len(shape) > len(wanted) or any(
        want and size not in (None, 1, want) for size, want in pairs
    ):
        raise ValueError(
            f"{argument} has shape {shape}, but the points have shape {wanted}; pass a scalar, "
            "or an array that broadcasts to that shape"
        )
    return tensor


def missing_at_points(name: str, what: str, argument: str) -> ValueError:
    return ValueError(
        f"{name!r} has a {what}, which says nothing about new points, and this result needs one; "
        f"pass {argument} (a number, one value per point, or an expression in the model's "
        "variables; 0 leaves it out)"
    )
