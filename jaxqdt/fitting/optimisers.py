"""The optax transformations that take a fit's steps.

Their parameters are the fit's coordinates, each in units of its scale. Beside the gradient of chi^2 / 2, `update` is
given the residuals (the misses over their uncertainties), their Jacobian, and `residual_fn`, which computes the
residuals at other parameters and is infinite where a level is lost.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float

from jaxqdt.fitting.linear import Linear
from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.tracing import at_once, known_value

Parameters = Float[np.ndarray, "variable"]
Residuals = Float[np.ndarray, "entry"]
Jacobian = Float[np.ndarray, "entry variable"]

_LONGEST_STEP = 0.3  # of a variable's scale
_ATTEMPTS = 6  # at one step, each shorter than the last
_SHRINK, _GROW = 0.3, 2.0
_GOOD_GAIN = 0.5  # of the fall in chi^2 that the linear model promised
_MOST_DRIFT = 0.5  # of the standard deviations, before an optimiser gets new coordinates


class TrustRegion(NamedTuple):
    radius: float


def levenberg_marquardt() -> optax.GradientTransformationExtraArgs:
    """Gauss-Newton steps, damped to stay inside a trust region. The update is NaN if no step lowers chi^2."""

    def update(
        gradient: Parameters,
        state: TrustRegion,
        params: Parameters,
        *,
        residuals: Residuals,
        jacobian: Jacobian,
        residual_fn: Callable[[Parameters], Residuals],
        **unused: Any,
    ) -> tuple[Parameters, TrustRegion]:
        linear, radius = Linear.of(residuals, jacobian), state.radius
        for _ in range(_ATTEMPTS):
            damping = linear.damping_for(radius)
            straight = linear.step(damping)
            expected, found = residuals + jacobian @ straight, residual_fn(params + straight)
            step, gain, good_gain = straight, linear.gain(found), _GOOD_GAIN * linear.gain(expected)
            if -np.inf < gain <= good_gain:
                # A straight step climbs the side of a curved valley. A second, on the same slopes, comes back down.
                surprise = Linear.of(found - expected, jacobian)
                bent = straight + surprise.step(max(damping, surprise.damping_for(linear.length_of(straight))))
                if (bent_gain := linear.gain(residual_fn(params + bent))) > gain:
                    step, gain = bent, bent_gain
            if gain > good_gain:
                radius = min(_LONGEST_STEP, max(radius, _GROW * linear.length_of(straight)))
            if gain > 0:
                return step, TrustRegion(radius)
            radius = _SHRINK * linear.length_of(straight)
        return np.full_like(params, np.nan), TrustRegion(_LONGEST_STEP)

    return optax.GradientTransformationExtraArgs(lambda params: TrustRegion(_LONGEST_STEP), update)


class _IsTraced(Exception):
    """Following the levels takes decisions on plain numbers, so a line search has to run as a Python loop."""


class Whitened(NamedTuple):
    basis: Float[np.ndarray, "variable direction"] | None = None  # steps of one standard deviation
    position: Any = None  # along them
    inner: Any = None


def in_standard_deviations(optimizer: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Let any optimiser see chi^2 / 2 in coordinates where its Hessian is close to the unit matrix."""
    inner = optax.with_extra_args_support(optimizer)

    def update(
        gradient: Parameters,
        state: Whitened,
        params: Parameters,
        *,
        residuals: Residuals,
        jacobian: Jacobian,
        residual_fn: Callable[[Parameters], Residuals],
        jacobian_fn: Callable[[Parameters], Jacobian],
        **unused: Any,
    ) -> tuple[Parameters, Whitened]:
        linear = Linear.of(residuals, jacobian)
        if state.basis is None or _has_drifted(linear, state.basis):  # its memory belongs to its coordinates
            state = Whitened(linear.whitening(), np.zeros(linear.rank), inner.init(np.zeros(linear.rank)))
        basis, position = np.asarray(state.basis), state.position

        def value_fn(trial: AnyArray) -> AnyArray:
            """For a line search. It has the exact value and gradient, and the curvature of Gauss and Newton."""
            if (known := known_value(trial)) is None:
                raise _IsTraced
            step = basis @ (known - position)
            if linear.length_of(step) > _LONGEST_STEP:
                return np.inf + trial.sum()
            with jax.disable_jit(False):
                there, slopes = at_once(lambda: (residual_fn(params + step), jacobian_fn(params + step)))
            return ((there + (slopes @ basis) @ (trial - known)) ** 2).sum() / 2

        slope = gradient @ basis
        step = partial(inner.update, slope, state.inner, position, value=linear.chi2 / 2, grad=slope, value_fn=value_fn)
        try:
            change, memory = step()
        except _IsTraced:
            with jax.disable_jit():
                change, memory = step()
        change = np.asarray(change)
        change = change * _LONGEST_STEP / max(_LONGEST_STEP, linear.length_of(basis @ change))
        for _ in range(_ATTEMPTS):
            if np.isfinite(change).all() and np.isfinite(residual_fn(params + basis @ change)).all():
                return basis @ change, Whitened(basis, position + change, memory)
            change = _SHRINK * change
        return np.full_like(params, np.nan), Whitened()

    return optax.GradientTransformationExtraArgs(lambda params: Whitened(), update)


def _has_drifted(linear: Linear, basis: np.ndarray) -> bool:
    lengths = np.linalg.svd(linear.jacobian @ basis, compute_uv=False)
    return basis.shape[1] != linear.rank or bool(np.abs(lengths - 1).max() > _MOST_DRIFT)
