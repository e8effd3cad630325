"""Derivatives in some of a pytree's arrays, while the others are held."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxqdt.support.arrays import AnyArray


def movable(leaf: AnyArray) -> bool:
    """Whether an array can have a derivative, as whole numbers and masks cannot."""
    return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def moves(tangent: AnyArray) -> bool:
    """For a rule that asks for symbolic zeros."""
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def holding(function: Callable[[Any], Any], given: Any, free: Sequence[bool]) -> tuple[Callable[[list], Any], list]:
    """The function of a list of the free leaves alone, and that list."""
    leaves, tree = jax.tree.flatten(given)

    def of_free(moved: list) -> Any:
        new = iter(moved)
        merged = [next(new) if is_free else old for old, is_free in zip(leaves, free, strict=True)]
        return function(jax.tree.unflatten(tree, merged))

    return of_free, [leaf for leaf, is_free in zip(leaves, free, strict=True) if is_free]


def change_of(function: Callable[[Any], Any], given: Any, tangents: Any) -> Any:
    """For a rule that asks for symbolic zeros. Real ones would cost time, and make NaN of an infinite slope."""
    changes = jax.tree.leaves(tangents)
    of_free, free = holding(function, given, list(map(moves, changes)))
    return jax.jvp(of_free, (free,), (list(filter(moves, changes)),))[1]


@jax.custom_jvp
def with_derivatives_of(other: Any, values: Any) -> Any:
    """The values, which change as the other does. That is the same quantity, found in a way that suits derivatives."""
    return values


with_derivatives_of.defjvp(lambda primals, tangents: (with_derivatives_of(*primals), tangents[0]))
