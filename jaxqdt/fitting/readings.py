"""Rows that are not roots: a scattering length, and the width of a resonance. Both are read from Re a at threshold."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxqdt.errors import InputError
from jaxqdt.files.measurements import Measurement
from jaxqdt.fitting.bases import Basis, Shifts
from jaxqdt.fitting.rows import name_of, wave_of
from jaxqdt.roots.newton_batches import Potential, along, in_parameters, root_steps
from jaxqdt.roots.newton_step import TANGENT
from jaxqdt.solver.propagation.tail import SMALLEST_K
from jaxqdt.support.arrays import AnyArray, namespace
from jaxqdt.systems.system import System

KINDS = ("length", "width")
_FIELD_STEP_G = 1e-3  # for the slope of the channels
_AROUND_POLE = np.array([-3.0, -2.0, -1.0, 1.0, 2.0, 3.0])  # spacings
_SPACING_G = 1e-3, 3e-2  # the width itself, within these: closer loses digits, and farther meets other poles
_CLEAR_OF_DECAY = 10  # decay widths in a spacing, so that the pole looks real
_WIDEST_DECAY_G = 0.02


class Reading(NamedTuple):
    value: Float[AnyArray, ""]
    jacobian: Float[AnyArray, "moved"]
    per_gauss: Float[AnyArray, ""]  # its slope in the row's field


class Lengths(NamedTuple):
    """Re a at some fields, with its derivatives."""

    value: Float[AnyArray, "field"]
    jacobian: Float[AnyArray, "field moved"]
    per_gauss: Float[AnyArray, "field"]


def check_wave(row: Measurement, system: System) -> None:
    if row.kind in KINDS and wave_of(system) > 0:
        raise InputError(f"{name_of(row)}: a {row.kind} needs l = 0. Correct its kind, its states or its l.")


def fields_for_width(row: Measurement, pole: AnyArray, decay_width: float) -> Float[AnyArray, "field"]:
    return pole + _spacing(row, decay_width) * _AROUND_POLE


def _spacing(row: Measurement, decay_width: float) -> float:
    if decay_width > _WIDEST_DECAY_G:
        raise InputError(
            f"{name_of(row)}: this resonance decays over {decay_width:.2g} G, so it has no single width. "
            "Give its scattering lengths as rows of kind length."
        )
    return max(float(np.clip(abs(row.width_G or 0.0), *_SPACING_G)), _CLEAR_OF_DECAY * decay_width)


def lengths_at(work: list[tuple[Basis, Potential, AnyArray]], shifts: Shifts) -> list[Lengths]:
    """For each basis at its fields. It works on NumPy arrays and under jit alike."""
    jobs = []
    for basis, potential, fields in work:
        before, here, after = (basis.points(shifts, fields + side * _FIELD_STEP_G, 0 * fields) for side in (-1, 0, 1))
        direction = jax.tree.map(lambda low, high: (high - low) / (2 * _FIELD_STEP_G), before, after)
        jobs.append((basis.padded, basis.padded.jobs(potential, here, direction, np.full(len(fields), TANGENT))))

    lengths = []
    for (basis, potential, fields), found in zip(work, root_steps(jobs), strict=True):
        jacobian = in_parameters(found, potential)
        if basis.given.hamiltonian.has_moving_thresholds:
            jacobian = jacobian + along(found, basis.threshold_slopes(shifts, fields)).T
        lengths.append(Lengths(*(-part / SMALLEST_K for part in (found.tangent, jacobian, found.slope))))
    return lengths


def width_from(
    row: Measurement, lengths: Lengths, pole_jacobian: Float[AnyArray, "moved"], decay_width: float
) -> Reading:
    """As in `resonances`: a = a_bg (1 - width / (B - B0)) + ..., where a_bg is the constant term about the pole.

    The series starts at (B - B0)^-2. That term takes up a small error in B0, and the motion of the pole in the
    derivatives, which are at fixed fields.
    """
    powers = np.arange(-2, len(_AROUND_POLE) - 2)
    to_series = np.linalg.inv(_AROUND_POLE[:, None] ** powers) / _spacing(row, decay_width) ** powers[:, None]
    _, residue, background, slope, *_ = to_series @ lengths.value
    _, residue_change, background_change, *_ = to_series @ lengths.jacobian
    width = -residue / background
    return Reading(
        width, -(residue_change + width * (background_change + slope * pole_jacobian)) / background, 0 * width
    )


def length_from(row: Measurement, lengths: Lengths, scale: float) -> Reading:
    """The length as a phase, which passes smoothly through a pole. Near the measurement it is the length itself.

    With a = abar (1 + tan(phase)), it is the measured length plus the miss in phase times d a / d phase.
    """
    a, measured = lengths.value[0], row.a_bohr or 0.0
    tangent, wanted = a / scale - 1, measured / scale - 1
    miss = namespace(a).arctan((tangent - wanted) / (1 + tangent * wanted))
    slope = (1 + wanted**2) / (1 + tangent**2)
    return Reading(measured + scale * (1 + wanted**2) * miss, slope * lengths.jacobian[0], slope * lengths.per_gauss[0])


def length_behind(row: Measurement, reading: float, scale: float) -> float:
    """The inverse of `length_from`."""
    measured = row.a_bohr or 0.0
    wanted = measured / scale - 1
    return scale * (1 + np.tan(np.arctan(wanted) + (reading - measured) / (scale * (1 + wanted**2))))


def length_scale(basis: Basis) -> float:
    """About the mean scattering length."""
    return basis.padded.solver.radii.length_scale / 2
