"""What the parameters that were held add to the errors of those that were fitted.

If the held parameters c are wrong by dc, the fitted ones move by M dc, with M = -(J^T J)^-1 J^T J_c. With the prior
covariance P of c, the whole covariance is (J^T J)^-1 + M P M^T.

A wall is not known by itself, but through its curve's scattering length. So the prior of a held wall follows from
those of that length and of the tail, and P is not diagonal.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqdt.fitting.linear import Linear
from jaxqdt.fitting.problem import Problem, State


class Held(NamedTuple):
    """Each column is the effect of one prior's standard deviation, with the fit made again."""

    sigmas: dict[str, float]  # of the priors, as users name the parameters
    causes: list[str]  # the held parameter through which each acts
    coordinates: Float[np.ndarray, "variable prior"]
    shifts: Float[np.ndarray, "moved prior"]


def held_effects(problem: Problem, state: State, linear: Linear) -> Held:
    variables, varied = problem.variables, len(state.x)
    sigmas, steps = variables.prior_steps(state.shifts)
    steps = steps[varied:]  # the fit finds the others for itself
    at_fixed_x = state.all_shift_slopes[:, varied:]

    held_jacobian = np.zeros((len(linear.misses), len(steps)))  # a prior on a varied parameter does not move
    held_jacobian[: len(state.rows)] = state.jacobian @ at_fixed_x
    basis = linear.whitening()
    response = -basis @ (linear.jacobian @ basis).T @ (linear.weights[:, None] * held_jacobian)  # M

    causes = list(sigmas)
    for column, name in enumerate(sigmas):
        if name in variables.names and len(steps):  # its own prior acts through the walls that do not follow it
            through = np.abs(response[variables.names.index(name)] * steps[:, column])
            causes[column] = variables.moved[varied + through.argmax()]
    acts = np.asarray(steps.any(axis=0))
    coordinates = response @ steps[:, acts]
    return Held(
        {name: sigma for (name, sigma), has_effect in zip(sigmas.items(), acts, strict=True) if has_effect},
        [cause for cause, has_effect in zip(causes, acts, strict=True) if has_effect],
        coordinates,
        at_fixed_x @ steps[:, acts] + state.shift_slopes @ coordinates,
    )
