"""A fit's chi^2 as a plain JAX function, for a sampler or an optimiser of the user's own."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqdt.errors import InputError
from jaxqdt.fitting.bases import potentials_of
from jaxqdt.fitting.implicit import Iterate, solved
from jaxqdt.fitting.problem import Data, Problem, State
from jaxqdt.fitting.rows import name_of
from jaxqdt.fitting.tracking import is_own_level
from jaxqdt.support.arrays import Array
from jaxqdt.support.inputs import as_real
from jaxqdt.support.tracing import is_traced


def make_loss(data: Data, vary: Sequence[str] | str, **options: Any) -> tuple[Callable[[Array], Array], np.ndarray]:
    """Returns loss(values), which is chi^2 / 2 over all rows, and the starting values in the order of `vary`.

    The options are those of `fit` that define the problem: potential, start, isotopes, priors, model_error_G, window_G
    and settings. The loss works under jit, vmap, grad and hessian. It follows each level from the start by Newton's
    method, and is infinite where that loses one, so start it at the result of a fit.
    """
    problem = Problem(data, vary, **options)
    if problem.estimates_model_error:
        raise InputError("make_loss needs the model error in gauss. Pass the model_error_G of a fit's result.")
    state, variables = problem.corrected(problem.first_state()), problem.variables
    if lost := set(range(len(problem.rows))) - set(state.rows):
        row = problem.rows[min(lost)]
        raise InputError(f"{name_of(row)}: there is no resonance near this row. Correct it or leave it out.")
    sigmas = problem.linear(state).sigmas

    @jax.jit
    def traced(values: Array) -> Array:
        x = variables.coordinates_at(values, state.x)
        positions, is_found = _positions(problem, state, x)
        return jnp.where(is_found, ((problem.misses(state, x, positions) / sigmas) ** 2).sum() / 2, jnp.inf)

    def loss(values: Array) -> Array:
        values = as_real(values, "values")
        if values.shape != state.x.shape:
            raise InputError(
                f"the loss takes {len(state.x)} values, and got the shape {values.shape}. For more, use vmap."
            )
        if is_traced(values):
            return traced(values)
        moved = problem.move(state, variables.coordinates_at(values, state.x) - state.x)  # which compiles nothing new
        return np.inf if moved is None else ((problem.misses(moved, moved.x, moved.positions) / sigmas) ** 2).sum() / 2

    return loss, variables.values_at(state.x)


def _positions(problem: Problem, state: State, x: Array) -> tuple[Array, Array]:
    """The roots at x, followed from those of the state, and whether every one was found."""
    variables, tracker, step = problem.variables, problem.tracker, jax.lax.stop_gradient(x) - state.x
    shifts, has_walls = variables.plain_shifts(x, state.shifts), True
    if variables.lengths:
        shifts, has_walls, _ = solved(variables.newton(state.shifts), x, state.shifts + state.shift_slopes @ step)

    def newton(shifts: Array) -> Callable[[Array], Iterate]:
        potentials = potentials_of(tracker.bases, shifts)
        fits = jnp.array([basis.fits(potential) for basis, potential in zip(tracker.bases, potentials, strict=True)])

        def iterate(positions: Array) -> Iterate:
            update = tracker.update(shifts, potentials, state.assignments, positions)
            return Iterate(
                update.position.real,
                update.jacobian,
                update.is_settled.all(),
                update.resolved.all() & fits.all(),
                update.level,
            )

        return iterate

    guess = state.positions.real + state.slopes @ step
    positions, is_found, level = solved(newton, shifts, guess)
    return positions, has_walls & is_found & is_own_level(state.assignments, positions - guess, level).all()
