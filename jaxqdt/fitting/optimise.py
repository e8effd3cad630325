"""Fitting a potential to measurements."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxqdt.errors import AccuracyWarning, InputError
from jaxqdt.fitting.descent import Descent
from jaxqdt.fitting.problem import Data, Problem
from jaxqdt.fitting.report import Fit, report
from jaxqdt.solver.settings import Settings
from jaxqdt.support.inputs import as_whole

if TYPE_CHECKING:
    import optax

_STEPS, _FIRST_ORDER_STEPS = 40, 1000


def fit(
    data: Data,
    vary: Sequence[str] | str,
    *,
    potential: Any = None,
    start: Mapping[str, float] | None = None,
    isotopes: tuple[str, str] | None = None,
    priors: Mapping[str, tuple[float, float]] | None = None,
    held: Mapping[str, float] | None = None,
    model_error_G: float | str = 0.0,
    model_error_rad: float | str = 0.0,
    window_G: float = 50.0,
    keep_outliers: bool = False,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int | None = None,
    progress: bool = False,
    settings: Settings | None = None,
) -> Fit:
    """Fit parameters of a potential to measured poles, zero crossings, widths, lengths and binding energies.

    Args:
        data: A file of measurements, a DataFrame, a `Measurement` or a dict, or a list of any of them.
        vary: The names of the parameters, as in `params`, or the scattering lengths: a_singlet and a_triplet, or a for
            atoms without spin. A name such as a_triplet_K39_K39 moves the wall of that pair of isotopes alone.
        potential: A built-in name, a file or a `Model`. The default is the published or model potential of the first
            row's atoms, and not the calibrated one, which may already hold these measurements.
        start: Values to change before the fit, as for `replace`.
        isotopes: The pair that the scattering lengths refer to. The first row's by default.
        priors: A mean and a standard deviation for any varied parameter.
        held: The sigmas of parameters that are not varied, for `sigma_total`. They replace or add to the built-in ones.
        model_error_G: Added in quadrature to each row's uncertainty in field. "auto" takes it from the scatter.
        model_error_rad: In its place, an error in the phase of each curve, which follows the level. Or "auto".
        window_G: How far from a row its resonance may lie at the start.
        keep_outliers: Fit the rows that disagree with the rest too. By default they are named, and left out if the
            rest show that the model fits.
        optimizer: Any optax optimiser, with a line search or without. It sees chi^2 / 2 in coordinates where one unit
            is one standard deviation. The default is an optax transformation that takes Levenberg-Marquardt steps.
        max_steps: By default 40, and 1000 for an optimiser that is given.
    """
    if max_steps is None:
        max_steps = _STEPS if optimizer is None else _FIRST_ORDER_STEPS
    if as_whole(max_steps, "max_steps") < 0:
        raise InputError(f"max_steps is {max_steps}. Give 0 or more.")
    problem = Problem(
        data,
        vary,
        potential=potential,
        start=start,
        isotopes=isotopes,
        priors=priors,
        held=held or {},
        model_error_G=model_error_G,
        model_error_rad=model_error_rad,
        window_G=window_G,
        settings=settings,
    )
    descent = Descent(problem, optimizer, keep_outliers, _say if progress else lambda text: None)
    try:
        descent.run(max_steps)
        result = report(descent)
    except KeyboardInterrupt:
        _say(_best_so_far(descent))
        raise
    for message in result.warnings:
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return result


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _best_so_far(descent: Descent) -> str:
    if descent.state is None:
        return "interrupted before the first step."
    variables = descent.problem.variables
    values = variables.values_at(descent.state.x)
    assignments = ",".join(f"{name}={value:.10g}" for name, value in zip(variables.names, values, strict=True))
    return f"interrupted after {descent.steps} steps. To go on from the best values so far: --set {assignments}"
