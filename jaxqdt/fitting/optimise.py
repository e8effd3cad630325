"""Least squares by optax, in coordinates whitened by the Jacobian."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import optax

from jaxqdt.errors import AccuracyWarning
from jaxqdt.fitting.problem import Data, Problem, State
from jaxqdt.fitting.report import Fit, report, whitening
from jaxqdt.propagation.settings import Settings

_CONVERGED = 1e-3  # standard deviations from the minimum
_LONGEST_STEP = 0.3  # of a variable's scale
_LINEAR = 1e-5  # of a scale: over such a step the Jacobian does not change
_HALVINGS = 8


def fit(
    data: Data,
    vary: Sequence[str] | str,
    *,
    potential: Any = None,
    start: Mapping[str, float] | None = None,
    isotopes: tuple[str, str] | None = None,
    priors: Mapping[str, tuple[float, float]] | None = None,
    model_error_G: float = 0.0,
    window_G: float = 50.0,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 40,
    progress: bool = False,
    settings: Settings | None = None,
) -> Fit:
    """Fit parameters of a potential to measured poles, zero crossings and binding energies.

    Args:
        data: A file of measurements, a `Measurement`, or a list of either.
        vary: The names of the parameters, as in `params`, or a_singlet and a_triplet.
        potential: A built-in name, a file or a `Model`. The default follows from the first row's atoms.
        start: Values to change before the fit, as for `replace`.
        isotopes: The pair that a_singlet and a_triplet refer to. The first row's by default.
        priors: A mean and a standard deviation for any varied parameter.
        model_error_G: Added in quadrature to each row's uncertainty in field.
        window_G: How far from a row its resonance may lie at the start.
        optimizer: An optax optimiser without a line search of its own. It sees chi^2 / 2 in coordinates where one
            unit is one standard deviation. The default is L-BFGS, whose first step there is that of Gauss and Newton.
    """
    problem = Problem(
        data,
        vary,
        potential=potential,
        start=start,
        isotopes=isotopes,
        priors=priors,
        model_error_G=model_error_G,
        window_G=window_G,
        settings=settings,
    )
    result = report(problem, *_minimise(problem, optimizer, max_steps, progress))
    for message in result.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return result


_LBFGS = optax.lbfgs(learning_rate=1.0, memory_size=5, scale_init_precond=False, linesearch=None)
_lbfgs_update = jax.jit(_LBFGS.update)


def _minimise(
    problem: Problem, optimizer: optax.GradientTransformation | None, max_steps: int, progress: bool
) -> tuple[State, np.ndarray, np.ndarray, bool, int]:
    """The last state, the Jacobians of its residuals and raw parameters, whether it converged, and the steps taken."""

    def say(text: str) -> None:
        if progress:
            print(text, file=sys.stderr, flush=True)

    say(f"finding the levels of {len(problem.rows)} rows (a first run compiles for each size of basis)")
    state, scales = problem.first_state(), problem.variables.scales
    say("differentiating")
    basis = memory = whitened = None
    differentiated_at = np.full(len(scales), np.inf)
    for step in range(max_steps + 1):
        if np.abs((state.x - differentiated_at) / scales).max() > _LINEAR:
            (slopes, raw_slopes), differentiated_at = problem.slopes(state), state.x
        residuals, jacobian = problem.residuals(state, state.x, state.positions), problem.jacobian(state, slopes)
        local = whitening(jacobian, scales)
        remaining = np.linalg.norm(residuals @ jacobian @ local)
        say(f"step {step}: chi2 = {residuals @ residuals:.6g}")
        converged = remaining < _CONVERGED * max(1.0, np.linalg.norm(residuals) / 10)
        if converged or step == max_steps:
            break

        # The optimiser's memory belongs to its coordinates, so both are renewed when the curvature has changed.
        if basis is None or basis.shape != local.shape or _has_drifted(jacobian @ basis, optimizer is None):
            basis, whitened = local, np.zeros(local.shape[1])
            memory = (optimizer or _LBFGS).init(whitened)
        change, memory = (optimizer.update if optimizer else _lbfgs_update)(
            residuals @ jacobian @ basis, memory, whitened
        )
        found = _line_search(problem, state, basis @ np.asarray(change), slopes, must_improve=optimizer is None)
        if found is None:
            break
        state, whitened = found[0], whitened + found[1] * np.asarray(change)
    return state, jacobian, raw_slopes, bool(converged), step


def _has_drifted(whitened_jacobian: np.ndarray, strict: bool) -> bool:
    return bool(np.abs(np.log(np.linalg.svd(whitened_jacobian, compute_uv=False))).max() > (0.002 if strict else 0.5))


def _line_search(
    problem: Problem, state: State, direction: np.ndarray, slopes: np.ndarray, *, must_improve: bool
) -> tuple[State, float] | None:
    """Halve the step until every level is found again. Returns the new state and the fraction of the step taken."""

    def chi2(state: State) -> float:
        return float(np.sum(problem.residuals(state, state.x, state.positions) ** 2))

    fraction = _LONGEST_STEP / max(_LONGEST_STEP, np.abs(direction / problem.variables.scales).max())
    for _ in range(_HALVINGS):
        trial = problem.move(state, state.x + fraction * direction, state.positions + fraction * slopes @ direction)
        if trial is not None and (not must_improve or chi2(trial) < chi2(state) * (1 + 1e-7) + 1e-6):
            return trial, fraction
        fraction /= 2
    return None
