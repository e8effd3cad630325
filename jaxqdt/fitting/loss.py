"""A fit's chi^2 as a plain JAX function, for a sampler or an optimiser of the user's own."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxqdt.errors import InputError
from jaxqdt.fitting.problem import Data, Problem
from jaxqdt.support.arrays import Array, namespace
from jaxqdt.support.tracing import untraced


def make_loss(data: Data, vary: Sequence[str] | str, **options: Any) -> tuple[Callable[[Array], Array], np.ndarray]:
    """Returns loss(values), which is chi^2 / 2 over all rows, and the starting values in the order of `vary`.

    The options are those of `fit` that define the problem: potential, start, isotopes, priors, model_error_G, window_G
    and settings. The loss works under jit, vmap and grad. It follows each level from the start by Newton's method, and
    is infinite where that loses one, so start it at the result of a fit.
    """
    problem = Problem(data, vary, **options)
    if problem.estimates_model_error:
        raise InputError("make_loss needs the model error in gauss. Pass the model_error_G of a fit's result.")
    state, variables = problem.with_peaks(problem.first_state()), problem.variables
    if lost := set(range(len(problem.rows))) - {tie.row for tie in state.flat}:
        row = problem.rows[min(lost)]
        raise InputError(f"{row.origin or row}: there is no resonance near this row. Correct it or leave it out.")
    slopes, _ = problem.slopes(state)
    sigmas = problem.linear(state, slopes).sigmas

    def loss(values: Array) -> Array:
        x = variables.coordinates_at(values, state.x)
        system = variables.system_at(x)
        guess = state.positions + slopes @ (untraced(x) - state.x)
        shifts = variables.shifts(untraced(system))
        found = [
            tracker.converge(tracker.solver(shifts), ties, part)
            for tracker, ties, part in problem.by_tracker(state, guess)
        ]
        positions, on_level = (namespace(found).concatenate(parts) for parts in zip(*found, strict=True))
        residuals = problem.misses(state, x, problem.attach(state, system, positions)) / sigmas
        return jnp.where(on_level.all(), (residuals**2).sum() / 2, jnp.inf)

    return loss, variables.values_at(state.x)
