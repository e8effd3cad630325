"""What a fit computes for its rows, as a JAX function of its coordinates.

Each step of Newton's method brings the Jacobian of the roots with it, so a first derivative costs one product. A second
is the central difference of that exact Jacobian, which needs no program but the one that finds the roots. Plain numbers
take the fit's own path, which compiles nothing new. Under jit and vmap the same steps are traced.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxqdt.errors import InputError
from jaxqdt.fitting.bases import potentials_of
from jaxqdt.fitting.linear import Linear
from jaxqdt.fitting.problem import Problem, State
from jaxqdt.fitting.tracking import is_own_level
from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.tracing import at_once, is_hidden, is_traced, known_value

_MOST_ITERATIONS = 8
# The step of a difference, in standard deviations but at most this part of a variable's scale.
_DIFFERENCE, _LONGEST_DIFFERENCE = 1e-2, 1e-5


class _Solution(NamedTuple):
    """The arrays of a `State`. What is computed is NaN if a level was lost."""

    x: Float[AnyArray, "variable"]
    shifts: Float[AnyArray, "moved"]
    shift_slopes: Float[AnyArray, "moved variable"]
    positions: Float[AnyArray, "root"]
    position_slopes: Float[AnyArray, "root variable"]
    computed: Float[AnyArray, "entry"]
    slopes: Float[AnyArray, "entry variable"]


def computed_values(problem: Problem, start: State, linear: Linear) -> Callable[[AnyArray], AnyArray]:
    traced = jax.jit(partial(_traced_move, problem, start))
    arrays = _Solution(*(getattr(start, name) for name in _Solution._fields))
    lost = arrays._replace(computed=np.nan * start.computed, slopes=np.nan * start.slopes)
    steps = _DIFFERENCE * linear.axes.T
    steps /= np.maximum(1.0, np.abs(steps / linear.scales).max(axis=1, keepdims=True) / _LONGEST_DIFFERENCE)

    def move(near: Any, x: AnyArray) -> Any:
        if is_hidden(x):
            return traced(arrays if near is start else near, x)
        return lost if near is lost else at_once(problem.move, near, known_value(x) - near.x) or lost

    def curvature_at(centre: Any, x: AnyArray) -> Float[AnyArray, "entry variable variable"]:
        around = np.concatenate([steps, -steps])
        if is_hidden(x):
            slopes = jax.lax.map(lambda step: move(centre, x + step).slopes, around)
        else:
            slopes = np.array([move(centre, known_value(x) + step).slopes for step in around])
        return (slopes[: len(steps)] - slopes[len(steps) :]).transpose(1, 2, 0) / 2 @ np.linalg.inv(steps.T)

    @partial(jax.custom_jvp, nondiff_argnums=(0,))
    def up_to(order: int, x: AnyArray) -> tuple[AnyArray, ...]:
        """The computed values, and their derivatives up to this order."""
        found = move(start, x)
        return (found.computed, found.slopes, curvature_at(found, x) if order == 2 else None)[: order + 1]  # type: ignore

    @up_to.defjvp
    def _(
        order: int, primals: tuple[AnyArray], tangents: tuple[AnyArray]
    ) -> tuple[tuple[AnyArray, ...], tuple[AnyArray, ...]]:
        derivatives = up_to(order + 1, *primals) if order < 2 else _refuse_third_order()
        return derivatives[:-1], tuple(jnp.asarray(higher) @ tangents[0] for higher in derivatives[1:])

    return lambda x: up_to(0, x)[0] if is_traced(x) else move(start, x).computed


def _refuse_third_order() -> NoReturn:
    raise InputError("the loss has first and second derivatives only. Take differences of jax.hessian for a third.")


def _traced_move(problem: Problem, start: State, near: _Solution, x: AnyArray) -> _Solution:
    """`Problem.move`, on the grids as they are and with no search."""
    variables, tracker, assignments, step = problem.variables, problem.tracker, start.assignments, x - near.x
    walls = _iterated(partial(variables.newton, x, start.shifts), near.shifts + near.shift_slopes @ step)
    shifts, shift_slopes = walls.position, walls.jacobian[:, : len(x)]

    potentials = potentials_of(tracker.bases, shifts)
    fits = jnp.array([basis.fits(potential) for basis, potential in zip(tracker.bases, potentials, strict=True)])
    is_found = walls.is_settled.all() & fits.all()
    positions, jacobian = near.positions + near.position_slopes @ step, np.zeros((0, len(shifts)))
    if assignments:
        roots = _iterated(partial(tracker.update, shifts, potentials, assignments), positions)
        is_own = is_own_level(assignments, roots.position.real - positions, roots.level)
        is_found &= (roots.is_settled & roots.resolved & is_own).all()
        positions, jacobian = roots.position.real, roots.jacobian

    readings = problem.read(shifts, potentials, assignments, positions, jacobian)
    computed = start.entries(positions, {row: reading.value for row, reading in readings.items()})
    slopes = start.entries(jacobian, {row: reading.jacobian for row, reading in readings.items()}) @ shift_slopes
    computed, slopes = (jnp.where(is_found, part, np.nan) for part in (computed, slopes))
    return _Solution(x, shifts, shift_slopes, positions, jacobian @ shift_slopes, computed, slopes)


def _iterated(newton: Callable[[AnyArray], Any], guess: AnyArray) -> Any:
    """The last step of Newton's method, of which the program holds one copy."""
    step = jax.jit(newton)  # so that it is traced once
    nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), step.eval_shape(guess))
    return jax.lax.while_loop(
        lambda state: (state[0] < _MOST_ITERATIONS) & ~state[1].is_settled.all(),
        lambda state: (state[0] + 1, step(state[1].position.real)),
        (0, nothing._replace(position=nothing.position + guess)),
    )[1]
