"""A fit's chi^2 as a plain JAX function, for a sampler or an optimiser of the user's own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxqdt.errors import InputError
from jaxqdt.fitting.differentiable import computed_values
from jaxqdt.fitting.problem import Data, Problem
from jaxqdt.fitting.rows import name_of
from jaxqdt.support.arrays import AnyArray, namespace
from jaxqdt.support.inputs import as_real


def make_loss(
    data: Data, vary: Sequence[str] | str, *, scaled: bool = False, **options: Any
) -> tuple["Loss", np.ndarray]:
    """Returns loss(point), which is chi^2 / 2 over all rows, and the starting point.

    The point holds the values in the order of `vary`. With `scaled` it is in coordinates that suit any optimiser: the
    start is zero, the minimum lies within about 1 of it, and the loss curves equally in every direction that the data
    determine. `loss.values(point)` gives the parameters.

    The options are those of `fit` that define the problem: potential, start, isotopes, priors, model_error_G,
    model_error_rad, window_G and settings. The loss works under jit, vmap, grad and hessian. It follows each level
    from the start by Newton's method, and is infinite where that loses one.
    """
    loss = Loss(Problem(data, vary, **options), scaled)
    return loss, loss.start


class Loss:
    def __init__(self, problem: Problem, scaled: bool) -> None:
        if problem.model_error.is_estimated:
            raise InputError("make_loss needs the model error as a number. Pass the one in a fit's result.")
        self._problem, self._state = problem, problem.corrected(problem.first_state())
        if lost := set(range(len(problem.rows))) - set(self._state.rows):
            row = problem.rows[min(lost)]
            raise InputError(f"{name_of(row)}: there is no resonance near this row. Correct it or leave it out.")
        linear = problem.linear(self._state)
        self._sigmas, self._computed = linear.sigmas, computed_values(problem, self._state, linear)
        self._axes = linear.axes * max(1.0, linear.distance_to_minimum) if scaled else None
        self.start = np.zeros(len(self._state.x)) if scaled else problem.variables.values_at(self._state.x)

    def __call__(self, point: Float[AnyArray, "variable"]) -> Float[AnyArray, ""]:
        x = self._coordinates(point)
        chi2 = ((self._problem.misses(self._state, x, self._computed(x)) / self._sigmas) ** 2).sum()
        xp = namespace(chi2)
        return xp.where(xp.isnan(chi2), np.inf, chi2 / 2)[()]

    def values(self, point: Float[AnyArray, "variable"]) -> Float[AnyArray, "variable"]:
        """The parameters at this point, in the order of `vary`."""
        return self._problem.variables.values_at(self._coordinates(point))

    def _coordinates(self, point: AnyArray) -> AnyArray:
        point = as_real(point, "values")
        if point.shape != self.start.shape:
            raise InputError(
                f"the loss takes {len(self.start)} values, and got the shape {point.shape}. For more, use vmap."
            )
        if self._axes is None:
            return self._problem.variables.coordinates_at(point, self._state.x)
        return self._state.x + self._axes @ point
