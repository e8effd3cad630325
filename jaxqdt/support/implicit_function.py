"""Derivatives of a root from the equation that it solves, to every order."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from jaxqdt.support.arrays import AnyArray, constant
from jaxqdt.support.tracing import is_traced, settle

Residual = Callable[[AnyArray, Any], AnyArray]


def differentiable_root(residual: Residual, root: AnyArray, nudge: AnyArray, inputs: Any) -> AnyArray:
    """The root of residual(x, inputs), which has been found already, with its derivatives in the pytree `inputs`.

    Each entry of the residual depends on its own entry of x, and its slope is a central difference over `nudge`.
    Whatever is traced must come in through `inputs`. A Newton step with a fixed slope gives only the first derivative.
    """
    leaves, tree = jax.tree.flatten(inputs)
    traced = {place: leaf for place, leaf in enumerate(leaves) if is_traced(leaf)}
    if not traced:
        return root
    fixed = [None if place in traced else leaf for place, leaf in enumerate(leaves)]

    def of_traced(x: AnyArray, traced: dict[int, AnyArray]) -> AnyArray:
        return residual(
            *settle((x, jax.tree.unflatten(tree, (traced.get(place, leaf) for place, leaf in enumerate(fixed)))))
        )

    return _root(of_traced, *constant((root, nudge)), traced)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(residual: Residual, root: AnyArray, nudge: AnyArray, inputs: Any) -> AnyArray:
    return root


@_root.defjvp
def _root_jvp(residual: Residual, primals: tuple, tangents: tuple) -> tuple[AnyArray, AnyArray]:
    root, (_, nudge, inputs) = _root(residual, *primals), primals
    slope = (residual(root + nudge, inputs) - residual(root - nudge, inputs)) / (2 * nudge)
    _, change = jax.jvp(partial(residual, root), (inputs,), (tangents[2],))
    return root, -change / slope
