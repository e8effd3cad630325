"""The solution of a set of equations as a JAX function of their parameters."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxqdt.support.arrays import Array

_MOST_ITERATIONS = 8


class Iterate(NamedTuple):
    """What one step of Newton's method gives."""

    solution: Float[Array, "unknown"]
    jacobian: Float[Array, "unknown parameter"]
    is_settled: Bool[Array, ""]
    is_valid: Bool[Array, ""]
    label: Float[Array, "unknown"]  # tells a solution from its neighbours


Newton = Callable[[Array], Callable[[Array], Iterate]]  # takes the parameters, and then a guess


def solved(newton: Newton, parameters: Array, guess: Array) -> tuple[Array, Bool[Array, ""], Array]:
    """The solution, whether it was found, and its label.

    Each step brings the Jacobian with it, so a first derivative costs one product. Only a higher one differentiates
    the step itself.
    """
    step = newton(jax.lax.stop_gradient(parameters))
    guess = jax.lax.stop_gradient(guess)
    start = Iterate(guess, jnp.zeros((len(guess), len(parameters))), False, False, guess)
    _, last = jax.lax.while_loop(
        lambda state: (state[0] < _MOST_ITERATIONS) & ~state[1].is_settled,
        lambda state: (state[0] + 1, step(state[1].solution)),
        (0, start),
    )

    @jax.custom_jvp
    def solution(parameters: Array, found: Array, jacobian: Array) -> Array:
        return found

    @solution.defjvp
    def first_order(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        found = solution(*primals)
        return found, remembered(primals[0], found, primals[2]) @ tangents[0]

    @jax.custom_jvp
    def remembered(parameters: Array, found: Array, jacobian: Array) -> Array:
        return jacobian

    @remembered.defjvp
    def higher_orders(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        return jax.jvp(lambda parameters, found: newton(parameters)(found).jacobian, primals[:2], tangents[:2])

    is_found = last.is_settled & last.is_valid
    found, jacobian = (jnp.nan_to_num(part) for part in last[:2])
    return solution(parameters, found, jacobian), is_found, last.label
