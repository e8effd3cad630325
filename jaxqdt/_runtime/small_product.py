"""The product of many small matrices, as a JAX primitive.

Written as plain array code, XLA fuses successive products and recomputes each factor N times, and reverse mode turns
the product into slow reductions. As a primitive it stays whole, and its transpose is the same product again.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from jaxqdt._runtime.fusion import lower_unfused
from jaxqdt.support.arrays import total

_product = Primitive("jaxqdt_small_product")


def small_product(a: Array, b: Array) -> Array:
    """(..., i, k, matrix) times (..., k, j, matrix), with the same leading axes."""
    return _product.bind(a, b)


def _result(a: Any, b: Any) -> Any:
    return b.update(shape=(*a.shape[:-2], *b.shape[-2:]), weak_type=False)


def _multiply(a: Array, b: Array) -> Array:
    return total(a[..., k, None, :] * b[..., None, k, :, :] for k in range(b.shape[-3]))


def _batch(operands: tuple[Array, Array], axes: tuple[int | None, int | None]) -> tuple[Array, int]:
    leading = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True)]
    size = max(map(len, leading))
    return small_product(*(jnp.broadcast_to(x, (size, *x.shape[1:])) for x in leading)), 0


def _transpose(cotangent: Array, a: Array, b: Array) -> tuple[Array | None, Array | None]:
    if isinstance(cotangent, ad.Zero):
        return None, None
    if ad.is_undefined_primal(a):
        return small_product(cotangent, b.swapaxes(-3, -2)), None
    return None, small_product(a.swapaxes(-3, -2), cotangent)


_product.def_impl(jax.jit(_multiply))
_product.def_abstract_eval(_result)
lower_unfused(_product, _multiply)
ad.defjvp(_product, lambda da, a, b: small_product(da, b), lambda db, a, b: small_product(a, db))
ad.primitive_transposes[_product] = _transpose
batching.primitive_batchers[_product] = _batch
