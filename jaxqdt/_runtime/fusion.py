"""Keeping XLA from fusing a costly array into each of its uses, where it would be worked out again."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_stored = Primitive("jaxqdt_stored")


def stored(array: Array) -> Array:
    """The same array, worked out once."""
    return _stored.bind(array)


def lower_unfused(primitive: Primitive, function: Callable[..., Array]) -> None:
    """Have a primitive compiled as this function, whose result is then worked out once."""

    def on_cpu(*operands: Array) -> Array:
        """The branch is always taken. It is there because XLA fuses nothing across one. A GPU would wait for it."""
        blank = jax.eval_shape(function, *operands)
        return jax.lax.cond(
            jax.lax.optimization_barrier(True), lambda: function(*operands), lambda: jnp.zeros_like(blank)
        )

    def elsewhere(*operands: Array) -> Array:
        return jax.lax.optimization_barrier(function(*operands))

    mlir.register_lowering(primitive, mlir.lower_fun(elsewhere, multiple_results=False))
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), platform="cpu")


_stored.def_impl(lambda array: array)
_stored.def_abstract_eval(lambda array: array)
lower_unfused(_stored, lambda array: array)
ad.deflinear2(_stored, lambda cotangent, _: [cotangent])
batching.defvectorized(_stored)
