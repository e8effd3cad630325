"""Arithmetic that is written once for NumPy and JAX arrays.

Thresholds and potentials are cheap. Given NumPy arrays they are worked out on the spot, which spares planning a
compilation for each. Given JAX arrays they become part of the caller's program.
"""

import operator
import sys
from collections.abc import Callable, Iterable
from functools import cache, reduce, wraps
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np

# Kernels are typed with jax.Array. The type checker cannot follow a function that returns the kind it was given.
AnyArray: TypeAlias = Any  # a NumPy array, a JAX array or a number
Function = TypeVar("Function", bound=Callable[..., Any])


def namespace(*trees: Any) -> ModuleType:
    """jax.numpy if any leaf is a JAX array, otherwise numpy."""
    jax = sys.modules.get("jax")
    holds_jax = jax is not None and any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees))
    return sys.modules["jax.numpy"] if holds_jax else np


def fused(*static: int) -> Callable[[Function], Function]:
    """For JAX arrays, compile the function as one piece, which is quicker than one operation at a time."""

    def decorate(function: Function) -> Function:
        @cache
        def compiled() -> Callable[..., Any]:
            from jaxqdt._runtime.inside_shard_map import on_each_device  # late, since it imports JAX

            @wraps(function)
            def program(*arguments: Any) -> Any:
                def of_arrays(arrays: dict[int, Any]) -> Any:
                    return function(*(arrays.get(i, each) for i, each in enumerate(arguments)))

                return on_each_device(of_arrays, {i: each for i, each in enumerate(arguments) if i not in static})

            return sys.modules["jax"].jit(program, static_argnums=static)

        @wraps(function)
        def dispatch(*arguments: Any) -> Any:
            return (function if namespace(arguments) is np else compiled())(*arguments)

        return cast(Function, dispatch)

    return decorate


def constant(tree: Any) -> Any:
    """The same numbers, with no derivative attached."""
    return tree if namespace(tree) is np else sys.modules["jax"].lax.stop_gradient(tree)


def concatenate(trees: list) -> Any:
    """Join equal pytrees along their first axis."""
    if len(trees) == 1:
        return trees[0]
    return sys.modules["jax"].tree.map(lambda *leaves: namespace(leaves).concatenate(leaves), *trees)


@fused()
def ratio(top: AnyArray, bottom: AnyArray) -> AnyArray:
    """NaN where it has no meaning, without letting that NaN into the derivatives of other entries."""
    xp = namespace(top, bottom)
    valid = xp.isfinite(top) & xp.isfinite(bottom) & (bottom != 0)
    return xp.where(valid, xp.where(valid, top, 0) / xp.where(valid, bottom, 1), np.nan)


@fused(1)
def reshaped(arrays: tuple[AnyArray, ...], shape: tuple[int, ...]) -> tuple[AnyArray, ...]:
    return tuple(array.reshape(shape) for array in arrays)


def total(terms: Iterable[AnyArray]) -> AnyArray:
    """The sum of one or more arrays."""
    return reduce(operator.add, terms)


def squared_modulus(z: AnyArray) -> AnyArray:
    return z.real**2 + z.imag**2


def not_negative(values: AnyArray) -> AnyArray:
    """For what only rounding takes below zero. The derivative passes, since it need not vanish there."""
    return values - constant(namespace(values).minimum(values, 0))


def overwrite(array: AnyArray, index: Any, values: AnyArray) -> AnyArray:
    """array[index] = values, in place for NumPy arrays."""
    if (xp := namespace(array, values)) is not np:
        return xp.asarray(array).at[index].set(values)
    array[index] = values
    return array


def repeat(step: Callable[[AnyArray], AnyArray], state: AnyArray, times: int) -> AnyArray:
    """Apply a step several times. For JAX arrays this is one loop, which compiles once."""
    if namespace(state) is not np:
        return sys.modules["jax"].lax.scan(lambda state, _: (step(state), None), state, length=times)[0]
    for _ in range(times):
        state = step(state)
    return state


def fold(step: Callable[[AnyArray, AnyArray], AnyArray], state: AnyArray, items: AnyArray) -> AnyArray:
    """Apply a step with each item in turn. For JAX arrays this is one loop, which compiles once."""
    if namespace(state, items) is np:
        return reduce(step, items, state)
    return sys.modules["jax"].lax.scan(lambda state, item: (step(state, item), None), state, items)[0]


def iterate(step: Callable[[Any], Any], state: Any, most: int, is_done: Callable[[Any], AnyArray]) -> Any:
    """Repeat a step until done, and at most so often. For JAX arrays this is one loop, which carries no derivative."""
    state = step(state)
    if namespace(state) is not np:
        loop = sys.modules["jax"].lax.while_loop
        return loop(lambda c: (c[0] < most) & ~is_done(c[1]), lambda c: (c[0] + 1, step(c[1])), (1, state))[1]
    for _ in range(most - 1):
        if is_done(state):
            break
        state = step(state)
    return state
