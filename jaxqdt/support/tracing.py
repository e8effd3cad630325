"""Telling plain numbers from traced ones. This is for the entry points, and for the launch of a kernel."""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from jaxqdt.support.arrays import AnyArray, constant, namespace

Value = TypeVar("Value")


def is_traced(*trees: Any) -> bool:
    jax = sys.modules.get("jax")
    return jax is not None and any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def known_value(array: AnyArray) -> np.ndarray | None:
    """The numbers in an array. Differentiation leaves them known; jit and vmap do not."""
    if is_traced(array):
        array = array.to_concrete_value()
    return (
        None
        if array is None
        else np.asarray(sys.modules["jax"].device_get(array) if namespace(array) is not np else array)
    )


def is_hidden(*trees: Any) -> bool:
    """Whether jit or vmap hides any of the numbers."""
    leaves = sys.modules["jax"].tree.leaves(trees)
    return any(is_traced(leaf) and leaf.to_concrete_value() is None for leaf in leaves)


def plain(tree: Any) -> Any:
    """The same pytree of NumPy arrays. None of its numbers may be hidden."""
    return sys.modules["jax"].tree.map(known_value, tree)


def settle(tree: Any) -> Any:
    """Bring whatever is not traced to the host."""
    return sys.modules["jax"].tree.map(lambda leaf: leaf if is_traced(leaf) else np.asarray(leaf), tree)


def is_staging() -> bool:
    """Whether JAX is recording operations for later, as under jit, instead of running them."""
    return is_traced(sys.modules["jax"].device_put(np.float64(0)))


def is_differentiated_at_once(*trees: Any) -> bool:
    """Whether derivatives are taken outside jit and vmap, so that the numbers are known and kernels can run now."""
    return is_traced(trees) and not (is_hidden(trees) or is_staging())


def at_once(work: Callable[..., Value], *arguments: Any, **options: Any) -> Value:
    """Do work on plain numbers now, even inside a caller's jit. JAX records nothing that another thread does."""
    if not is_staging():
        return work(*arguments, **options)
    default_device = sys.modules["jax"].default_device
    chosen = default_device.value  # which only this thread knows

    def on_that_device() -> Value:
        with default_device(chosen):
            return work(*arguments, **options)

    with ThreadPoolExecutor(1, "planning") as thread:
        return thread.submit(on_that_device).result()


def untraced(tree: Any) -> Any:
    """The same numbers with no derivative attached, as NumPy arrays wherever they are known."""
    return sys.modules["jax"].tree.map(lambda leaf: constant(leaf) if is_hidden(leaf) else known_value(leaf), tree)
