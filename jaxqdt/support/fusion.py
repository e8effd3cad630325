"""Keeping XLA from fusing a costly array into each of its uses, where it would be worked out again."""

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxqdt.support.arrays import Array

_stored = Primitive("jaxqdt_stored")


def stored(array: Array) -> Array:
    """The same array, worked out once."""
    return _stored.bind(array)


def _store_on_cpu(array: Array) -> Array:
    """The branch is always taken. It is there because XLA fuses nothing across one. A GPU would wait for it."""
    return jax.lax.cond(jax.lax.optimization_barrier(True), lambda: array, lambda: jnp.zeros_like(array))


_stored.def_impl(lambda array: array)
_stored.def_abstract_eval(lambda array: array)
mlir.register_lowering(_stored, mlir.lower_fun(jax.lax.optimization_barrier, multiple_results=False))
mlir.register_lowering(_stored, mlir.lower_fun(_store_on_cpu, multiple_results=False), platform="cpu")
ad.deflinear2(_stored, lambda cotangent, _: [cotangent])
batching.defvectorized(_stored)
