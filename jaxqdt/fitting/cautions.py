"""What limits trust in a fit, in words."""

from itertools import compress

import numpy as np

from jaxqdt.files.formats import Columns
from jaxqdt.files.measurements import Measurement
from jaxqdt.fitting.descent import Descent
from jaxqdt.fitting.explanations import explain
from jaxqdt.fitting.held import Held
from jaxqdt.fitting.outliers import IMPLAUSIBLE_CHI2, THRESHOLD
from jaxqdt.fitting.problem import State
from jaxqdt.fitting.rows import name_of, names_of, remarks
from jaxqdt.potentials.error_budget import curves_of

_ASSUMED = 0.5  # a fitted C6 that misses this part of a change in the true one mostly repeats its start
_MOST_EXPLAINED = 5  # rows; each explanation takes some searches
_SIGNED = ("C6", "C8", "C10", "exchange", "exchange_decay", "spin_orbit_decay")
_FEW_DEGREES = 5  # with fewer, a scatter is uncertain by over a third


def warnings_and_notes(descent: Descent, state: State, table: Columns, held: Held) -> tuple[list[str], list[str]]:
    """Warnings, which travel with the potential, and notes on how the rows were read."""
    problem, linear = descent.problem, descent.linear
    warnings, notes = remarks(problem.rows, problem.systems)
    warnings = [*_stray_rows(descent, state, table), *warnings, *_scatter(descent)]
    warnings += [*_changed_signs(descent, state), *_unmeasured_c6(descent, held)]
    if flat := [problem.rows[row] for row, correction in state.corrections.items() if correction.distance is None]:
        warnings.append(
            f"{names_of(flat)}: the thermal rate has no peak or dip there, so the feature was taken at the most "
            "probable collision energy. Check temperature_uK, or leave it empty."
        )
    blank = [
        entry
        for entry, row in enumerate(state.rows)
        if problem.uncertainties[row].is_blank and row not in state.readings
    ]
    if blank and linear.stated[blank].any():
        rows = [problem.rows[state.rows[entry]] for entry in blank]
        notes.append(f"{names_of(rows)}: no uncertainty is given, so the largest of the other rows is taken.")
    return warnings, notes


def _stray_rows(descent: Descent, state: State, table: Columns) -> list[str]:
    problem, linear = descent.problem, descent.linear
    pulls = dict(zip(state.rows, np.abs(linear.leave_one_out()[1]), strict=False))
    unmatched = [row for row in range(len(problem.rows)) if row not in pulls]
    stray = sorted({*unmatched, *descent.left_out, *descent.suspects})
    # A kept outlier drags the others with it, so only the worst is named.
    worst = max(pulls, key=lambda row: np.nan_to_num(pulls[row]))
    if not stray and pulls[worst] > THRESHOLD and linear.dof > 0:
        stray = [worst]

    messages = []
    if descent.suspects:
        suspects = names_of([problem.rows[row] for row in descent.suspects])
        messages.append(f"{suspects} disagree, and the other rows cannot tell which is wrong. Check each of them.")
    for count, number in enumerate(stray):
        row = problem.rows[number]
        if number in unmatched:
            text = (
                f"{row.origin or 'a row'}: there is no resonance, zero or level near {row.field_G:g} G (searched "
                f"{problem.window:g} G either side), so it is left out of the fit."
                if problem.has_fields
                else f"{name_of(row)}: there is no level near this energy, so it is left out of the fit."
            )
        else:
            miss = f"{abs(table['leave_one_out'][number]):.3g} {table['unit'][number]}, or {pulls[number]:.3g} sigma"
            fate = "It is left out as an outlier." if number in descent.left_out else "It is kept, and pulls the fit."
            text = f"{name_of(row)} misses what the other rows predict by {miss}. {fate}"
        is_trusted_without = number in unmatched or number in descent.left_out
        guesses = []
        if is_trusted_without and not descent.failure and count < _MOST_EXPLAINED:
            descent.say(f"looking for what {name_of(row)} might be")
            guesses = explain(problem, state.shifts, number, _tolerance_G(descent, state, number))
        advice = f"It might be {', or '.join(guesses)}." if guesses else "Check its states, kind, l and lmax."
        if twins := _sharing_its_root(descent, state, number):
            advice += (
                f" It is matched to the same root as {names_of(twins)}. If they are different features, the starting "
                "potential is too far off: fit without them first, and start from the result."
            )
        messages.append(f"{text} {advice}")
    return messages


def _sharing_its_root(descent: Descent, state: State, number: int) -> list[Measurement]:
    problem, roots = descent.problem, {one.row: one for one in state.assignments}

    def line(row: int) -> tuple:
        return problem.systems[row].hamiltonian, roots[row].goal, roots[row].across

    others = [row for row in roots if row != number and number in roots and line(row) == line(number)]
    is_same = (abs(roots[row].position - roots[number].position) < roots[row].tolerance for row in others)
    return [problem.rows[row] for row in compress(others, is_same)]


def _tolerance_G(descent: Descent, state: State, number: int) -> float:
    """How near a correct row would lie to the fit, if that predicts it as well as it does a typical row."""
    linear, own = descent.linear, descent.problem.uncertainties[number].field_G
    in_field = descent.problem.in_field(state)
    if number in state.rows and state.rows.index(number) in in_field:
        own = linear.stated[state.rows.index(number)]
    typical = np.median(np.hypot(linear.sigmas, linear.prediction_sigmas)[in_field]) if in_field else 0.0
    return float(THRESHOLD * np.hypot(own, typical)) or descent.problem.window / 100


def _changed_signs(descent: Descent, state: State) -> list[str]:
    """A dispersion coefficient or an exchange term of the wrong sign fits no real molecule."""
    variables = descent.problem.variables
    before, after = variables.given.params, variables.system(state.shifts).params
    names = [name for name in variables.names if name in _SIGNED and before[name] * after[name] < 0]
    if descent.problem.is_model or not names:
        return []
    return [f"{' and '.join(names)} changed sign, which is unphysical. Add a prior (--prior), or vary less."]


def _scatter(descent: Descent) -> list[str]:
    linear = descent.linear
    if descent.problem.model_error.is_estimated and linear.dof < _FEW_DEGREES:
        return [
            f"the model error is estimated from {max(linear.dof, 0)} degrees of freedom, so the error bars may be far "
            "too small. Add rows, or give a model error."
        ]
    if linear.dof < 1 or linear.chi2 < linear.dof:
        return []
    from scipy.special import chdtrc

    if chdtrc(linear.dof, linear.chi2) > IMPLAUSIBLE_CHI2:
        return []
    problem, needed = descent.problem, linear.with_model_error_from_scatter(linear.model_error).model_error
    remedy = "Widen the rows' uncertainties"
    if needed > linear.model_error:
        option = "phase" if problem.has_fields and problem.model_error.unit == "rad" else "auto"
        remedy = (
            f"Add a model error (--model-error {option}: the scatter asks for {needed:.2g} {problem.model_error.unit})"
        )
    return [
        f"chi2 = {linear.chi2:.4g} is too high for {linear.dof} degrees of freedom, so the error bars are too small. "
        f"{remedy}, or vary more parameters."
    ]


def _unmeasured_c6(descent: Descent, held: Held) -> list[str]:
    """Levels fix a curve's phase. With its wall held, C6 is only moved until the phase is right."""
    variables = descent.problem.variables
    if "C6" not in variables.names or "C6" not in held.sigmas:
        return []
    prior = list(held.sigmas).index("C6")
    if abs(held.coordinates[variables.names.index("C6"), prior]) < _ASSUMED * held.sigmas["C6"]:
        return []
    curves = curves_of(variables.given.hamiltonian.potential)
    lengths = [curve.length for curve in curves if curve.wall not in variables.moved[: len(variables.names)]]
    return [
        "this fit does not measure C6: with an inner wall held, C6 only makes up for that wall, and its sigma_total "
        f"repeats what was known before. Vary {' and '.join(lengths)} too."
    ]
