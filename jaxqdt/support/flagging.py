"""NaN for results that are flagged, in their derivatives too.

Multiplying by NaN would spoil the reverse-mode gradient of every other result, since zero times NaN is NaN. Selecting
would give a flagged result a plausible derivative of zero. So the derivative is NaN only where one is asked for.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxqdt.support.arrays import AnyArray, namespace

_spoil = Primitive("jaxqdt_spoil")


def blanked(array: AnyArray, ok: AnyArray) -> AnyArray:
    """NaN for the entries, along the leading axes, that are not ok."""
    ok = ok.reshape(ok.shape + (1,) * (array.ndim - ok.ndim))
    return array * np.where(ok, 1.0, np.nan) if namespace(array, ok) is np else _blanked(array, ok)


def spoilt(change: AnyArray, ok: AnyArray) -> AnyArray:
    """For a derivative rule: a change that is NaN where it is not ok, but only if it is asked for there."""
    return _spoil.bind(change, ok)


def no_slope_at_zero(x: AnyArray) -> AnyArray:
    """Zeros to add to a function of sqrt(x). Their derivative is NaN where x is zero."""
    return jnp.where(x == 0, _spoil.bind(x, x != 0), 0.0)


@jax.jit
def _blanked(array: AnyArray, ok: AnyArray) -> AnyArray:
    array, ok = jnp.broadcast_arrays(array, ok)
    return _spoil.bind(array, ok) + jnp.where(ok, 0, _nan_like(array))


def _nan_like(array: AnyArray) -> AnyArray:
    return jnp.full((), complex(np.nan, np.nan) if jnp.iscomplexobj(array) else np.nan, array.dtype)


def _nan_unless_zero(array: AnyArray, ok: AnyArray) -> AnyArray:
    return jnp.where(ok | (array == 0), array, _nan_like(array))


def _batch(operands: tuple[AnyArray, AnyArray], axes: tuple[int | None, int | None]) -> tuple[AnyArray, int]:
    leading = (x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True))
    return _spoil.bind(*jnp.broadcast_arrays(*leading)), 0


def _transpose(cotangent: Any, _: Any, ok: AnyArray) -> tuple[AnyArray | None, None]:
    return None if isinstance(cotangent, ad.Zero) else _spoil.bind(cotangent, ok), None


_spoil.def_impl(_nan_unless_zero)
_spoil.def_abstract_eval(lambda array, _: array)
mlir.register_lowering(_spoil, mlir.lower_fun(_nan_unless_zero, multiple_results=False))
ad.defjvp(_spoil, lambda tangent, _, ok: _spoil.bind(tangent, ok), None)
ad.primitive_transposes[_spoil] = _transpose
batching.primitive_batchers[_spoil] = _batch
