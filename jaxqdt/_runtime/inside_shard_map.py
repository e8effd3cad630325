"""Running a kernel inside a caller's `shard_map`, whose types say which arrays differ from device to device.

A loop that starts from a constant and ends with such an array fails JAX's check of those types. A kernel has many such
loops, but exchanges nothing between devices. So the mark is taken off its arguments, and put back on its results.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_marked = Primitive("jaxqdt_marked")  # the same array, marked as varying along the mesh's `axes`


def on_each_device(kernel: Callable[..., Any], *arguments: Any) -> Any:
    """kernel(*arguments), which may close over no traced array."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return kernel(*arguments)
    if not (axes := frozenset().union(*map(_varying_axes, jax.tree.leaves(arguments)))):
        return kernel(*arguments)

    # Unmarked arrays must not outlive this function, not even as the residuals of a derivative.
    @jax.checkpoint
    def unmarked(*arguments: Any) -> Any:
        results = kernel(*jax.tree.map(lambda leaf: _marked.bind(leaf, axes=frozenset()), arguments))
        return jax.tree.map(lambda leaf: _marked.bind(jnp.asarray(leaf), axes=axes), results)

    # JAX's own cast sums the derivative of a shared argument over the devices.
    def vary(leaf: Any) -> jax.Array:
        return jax.lax.pcast(jnp.asarray(leaf), tuple(axes - _varying_axes(leaf)), to="varying")

    return unmarked(*jax.tree.map(vary, arguments))


def _varying_axes(array: Any) -> frozenset:
    return jax.typeof(array).mat.varying


def _result_type(array: Any, *, axes: frozenset) -> Any:
    return array.update(manual_axis_type=array.mat.update(varying=axes))


_marked.def_abstract_eval(_result_type)
mlir.register_lowering(_marked, lambda _, array, axes: [array])
ad.deflinear2(_marked, lambda cotangent, array, axes: [_marked.bind(cotangent, axes=array.aval.mat.varying)])
batching.defvectorized(_marked)
