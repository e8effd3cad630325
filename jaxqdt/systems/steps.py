"""Finding the numbers that move a step in a user's potential.

The derivative of W in such a number holds a delta function, which autodiff takes for zero. So it is refused.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params
from jaxtyping import Float

from jaxqdt.errors import InputError
from jaxqdt.support.arrays import AnyArray

_JUMPING = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem"}  # JAX's primitives that can make a step
_NUDGE = 1e-2  # relative, of the number
_RADII = np.geomspace(1e-2, 1e5, 16384)  # a tenth of that apart
_BISECTIONS = 30
_SUSPECTS = 16  # radii at which a jump is looked for
_LEAST_JUMP = 1e-3  # of the change over the whole nudge, that is left after the bisections


def can_jump(jaxpr: Any) -> bool:
    return any(
        each.primitive.name in _JUMPING or any(map(can_jump, jaxprs_in_params(each.params))) for each in jaxpr.eqns
    )


def moves_a_step(
    sample: Callable[[Float[np.ndarray, "r"], AnyArray], AnyArray], value: AnyArray, joins: Sequence[float]
) -> bool:
    """Whether sample(r, value) jumps at some radius as the value changes a little."""

    def at(r: np.ndarray, share: float) -> np.ndarray:
        nudged = value + share * _NUDGE * np.where(value == 0, 1.0, value)
        return np.nan_to_num(np.asarray(sample(r, nudged)).reshape(len(r), -1), posinf=0, neginf=0)

    r = np.concatenate([np.outer(joins, [1 - 1e-9, 1 + 1e-9]).ravel(), _RADII])
    with np.errstate(all="ignore"):
        below, here, above = (at(r, share) for share in (-1, 0, 1))
        bend = abs(above - 2 * here + below).max(axis=1) / (
            abs(above - below).max(axis=1) + 1e-12 * abs(here).max(axis=1)
        )
        suspects = np.argsort(-np.nan_to_num(bend))[:_SUSPECTS]
        return any(_jumps(lambda share, i=i: at(r[i : i + 1], share)) for i in suspects if bend[i] > 0.5)  # type: ignore[misc]


def _jumps(function: Callable[[float], np.ndarray]) -> bool:
    ends = [-1.0, 1.0]
    values = [function(end) for end in ends]
    whole = abs(values[1] - values[0]).max()
    for _ in range(_BISECTIONS):
        middle = function(sum(ends) / 2)
        quiet_end = int(abs(values[1] - middle).max() < abs(middle - values[0]).max())
        ends[quiet_end], values[quiet_end] = sum(ends) / 2, middle
    return bool(abs(values[1] - values[0]).max() > _LEAST_JUMP * whole + 1e-12 * abs(values[0]).max())


def checked_on_differentiation(value: AnyArray, name: str, is_moving_step: Callable[[], bool]) -> AnyArray:
    """The value itself. The search for a step is made only when a derivative is asked for."""

    @jax.custom_jvp
    def same(value: AnyArray) -> AnyArray:
        return value

    def refuse_if_step(primals: tuple[AnyArray], tangents: tuple[AnyArray]) -> tuple[AnyArray, AnyArray]:
        if is_moving_step():
            raise InputError(
                f"{name} moves a step in W, so there is no derivative in it. Round the step off, as with tanh, or "
                "take a finite difference between two models that each name their step in joins_bohr."
            )
        return primals[0], tangents[0]

    same.defjvp(refuse_if_step, symbolic_zeros=True)
    return same(value)
