"""Telling plain numbers from traced ones.

Set-up arithmetic runs in NumPy when its inputs are plain, so that it compiles nothing, and in JAX when they are traced.
"""

import sys
from collections.abc import Callable
from functools import cache, wraps
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np

Array: TypeAlias = Any  # a NumPy array, a JAX array or a tracer
Function = TypeVar("Function", bound=Callable[..., Any])


def is_traced(*trees: Any) -> bool:
    jax = sys.modules.get("jax")
    return jax is not None and any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> ModuleType:
    """jax.numpy if any leaf is traced, otherwise numpy."""
    return sys.modules["jax.numpy"] if is_traced(*trees) else np


def compiled_if_traced(*static: int) -> Callable[[Function], Function]:
    """Run as plain NumPy if possible. Otherwise compile as one piece, which is quicker than one operation at a time."""

    def decorate(function: Function) -> Function:
        compiled = cache(lambda: sys.modules["jax"].jit(function, static_argnums=static))

        @wraps(function)
        def dispatch(*arguments: Any) -> Any:
            return (compiled() if is_traced(arguments) else function)(*arguments)

        return cast(Function, dispatch)

    return decorate


def known_value(array: Array) -> np.ndarray | None:
    """The numbers in an array. Differentiation leaves them known; jit and vmap do not."""
    if is_traced(array):
        array = array.to_concrete_value()
    return None if array is None else np.asarray(array)


def untraced(tree: Any) -> Any:
    """The same numbers, with no derivative attached."""
    jax = sys.modules["jax"]
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if known_value(leaf) is None else known_value(leaf), tree
    )


def assign(array: Array, index: Any, values: Array) -> Array:
    """array[index] = values, in place unless something is traced."""
    if is_traced(array, values):
        return sys.modules["jax.numpy"].asarray(array).at[index].set(values)
    array[index] = values
    return array


def concatenate(trees: list) -> Any:
    """Join equal pytrees along their first axis."""
    if len(trees) == 1:
        return trees[0]
    return sys.modules["jax"].tree.map(lambda *leaves: namespace(leaves).concatenate(leaves), *trees)


def iterate(step: Callable[[Any], Any], state: Any, most: int, is_done: Callable[[Any], Array]) -> Any:
    """Repeat a step until done. It is a compiled loop only if it has to be."""
    jax = sys.modules["jax"]
    state = step(state)
    if is_traced(state):
        carry = jax.lax.while_loop(
            lambda c: (c[0] < most) & ~is_done(c[1]), lambda c: (c[0] + 1, step(c[1])), (1, state)
        )
        return carry[1]
    for _ in range(most - 1):
        if is_done(state):
            break
        state = step(state)
    return state


def settle(tree: Any) -> Any:
    """Bring a kernel's untraced results to the host."""
    return sys.modules["jax"].tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), tree)


def is_staging() -> bool:
    """Whether JAX is recording operations for later, as under jit, instead of running them."""
    return is_traced(sys.modules["jax"].device_put(np.float64(0)))
