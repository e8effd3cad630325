"""How far the gaps in a table move a result.

Each curve that depends on a table is solved alone at threshold, and the table's alternatives are taken to first
order: a change dV moves the scattering length by 2 mu times the integral of dV u^2, where u tends to r - a.
"""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxqdt.errors import AccuracyWarning, InputError
from jaxqdt.potentials.isotope_walls import wall_name
from jaxqdt.potentials.points import Points
from jaxqdt.solver.grid.inner_wall import presence_of
from jaxqdt.support.units import MHZ
from jaxqdt.systems.hamiltonian import Hamiltonian

_POINTS = 2**15  # in ln r; the phase of a well with 300 levels is then good to 0.01 radians
_REACH = 30.0  # times the potential's length scale
_OVER_ACCURACY = 1000.0  # an uncertainty is reported from this many times the accuracy asked for
_HOPELESS = 1e-2  # radians of uncertainty from a wall that the table does not have
_LINEAR = 1.0  # radians, beyond which first order says nothing of a length
_SLOWEST_TAIL = 3.5  # a power of 1/r; at 3 there is no scattering length
_REMEDIES = {
    "tail": "its tail. Give C6, C8, C10 and the limit, check tail_power, or extend the table",
    "limit": "its dissociation limit. Give the limit, check tail_power, or extend the table",
    "digits": "the noise in its values. Give more digits",
    "spacing": "the gaps between its rows. Give more rows",
    "wall": "the wall inside its first row. Extend the table inwards",
    "core": "what lies inside its first row. Extend the table inwards",
}
_is_deferred = ContextVar("is_deferred", default=False)


class _Curve(NamedTuple):
    """One curve of a potential that depends on a table."""

    table: Any
    q: np.ndarray  # 2 mu V
    changes: dict[str, np.ndarray]  # by cause, (alternative, r), of 2 mu V


def table_phase_error(
    hamiltonian: Hamiltonian,
    values: tuple[tuple[str, float], ...],
    r_min: float,
    length_scale: float,
    open_k2: float,
    accuracy: float,
) -> float:
    """The largest uncertainty of a phase, in radians. It warns if that matters, and refuses a missing wall."""
    if not _has_tables(hamiltonian):
        return 0.0
    r, curves = _curves_with_tables(hamiltonian, values, r_min, _REACH * length_scale)
    mean_length, largest = length_scale / 2, 0.0
    for curve in curves:
        length, weights = _threshold_response(r, curve.q)
        bohr_per_radian = mean_length + (length - mean_length) ** 2 / mean_length
        at_threshold = _sizes(curve, weights / bohr_per_radian)
        at_top = _sizes(curve, _fast_response(r, curve.q - open_k2))
        phases = {cause: max(at_threshold[cause], at_top[cause]) for cause in curve.changes}
        phase = float(np.linalg.norm(list(phases.values())))
        largest = max(largest, phase)
        if _is_deferred.get():
            continue
        _check_wall(curve.table, phases)
        length_error = bohr_per_radian * np.linalg.norm(list(at_threshold.values()))
        if max(phase, length_error / max(abs(length), mean_length)) > min(_OVER_ACCURACY * accuracy, _HOPELESS):
            effect = f"its phase by about {phase:.2g} radians, and a level near threshold by "
            effect += f"{100 * phase / np.pi:.2g} % of the spacing" if phase < _LINEAR else "much of the spacing"
            if phase < _LINEAR and _power_at_end(r, curve.q) > _SLOWEST_TAIL:
                effect = f"its scattering length of {length:.4g} bohr by about {length_error:.2g} bohr, {effect}"
            warnings.warn(
                f"{curve.table.name} leaves its curve in doubt. That moves {effect}. The main cause is "
                f"{_main_cause(phases)}.",
                AccuracyWarning,
                stacklevel=2,
            )
    return largest


@contextmanager
def deferred() -> Iterator[None]:
    """For a search of one level, which `check_level` then judges. That at threshold says little about it."""
    token = _is_deferred.set(True)
    try:
        yield
    finally:
        _is_deferred.reset(token)


def check_level(hamiltonian: Any, energy: float, r: np.ndarray, wave: np.ndarray, accuracy: float) -> None:
    """As `table_phase_error`, for a level of a Model of one channel, from its normalised wave."""
    for curve in _curves_at(hamiltonian, hamiltonian.defaults, r):
        shifts = _sizes(curve, wave**2 * np.gradient(r))  # of 2 mu E
        if curve.table(curve.table.range_bohr[0]) > energy:  # for this level, the first row is on a wall
            shifts["core"] = 0.0
        kappa2 = curve.q - 2 * hamiltonian.mass * energy
        phase_per_shift = _fast_response(r, kappa2) @ (kappa2 < 0)
        phases = {cause: shift * phase_per_shift for cause, shift in shifts.items()}
        _check_wall(curve.table, phases)
        if np.linalg.norm(list(phases.values())) > min(_OVER_ACCURACY * accuracy, _HOPELESS):
            shift_MHz = np.linalg.norm(list(shifts.values())) / (2 * hamiltonian.mass * MHZ)
            warnings.warn(
                f"{curve.table.name} leaves its curve in doubt. That moves the level at {energy / MHZ:.8g} MHz by "
                f"about {shift_MHz:.2g} MHz. The main cause is {_main_cause(phases)}.",
                AccuracyWarning,
                stacklevel=3,
            )


def _check_wall(table: Any, phases: Mapping[str, float]) -> None:
    if phases["core"] > _HOPELESS:
        raise InputError(
            f"{table.name} has no inner wall: its first row, at {table.range_bohr[0]:.4g} bohr, is not on a wall "
            "above the dissociation limit. Extend it inwards, or give hard_wall_bohr."
        )


def _main_cause(phases: Mapping[str, float]) -> str:
    return _REMEDIES[max(phases, key=phases.__getitem__)]


def _sizes(curve: _Curve, weights: np.ndarray) -> dict[str, float]:
    return {cause: float(np.linalg.norm(changes @ weights)) for cause, changes in curve.changes.items()}


@lru_cache(maxsize=4)
def _curves_with_tables(
    hamiltonian: Hamiltonian, values: tuple[tuple[str, float], ...], r_min: float, r_max: float
) -> tuple[np.ndarray, list[_Curve]]:
    # Steps that are even in ln(r + offset) waste no points on a grid that starts at the origin.
    offset = r_max / _REACH / 100
    r = np.geomspace(r_min + offset, r_max + offset, _POINTS) - offset
    r[0] = r_min
    return r, _curves_at(hamiltonian, dict(values), r)


def _curves_at(hamiltonian: Hamiltonian, params: Mapping[str, float], r: np.ndarray) -> list[_Curve]:
    curves = []
    for table, potential, radii, gain in _uses(hamiltonian, params, r):
        scale, central = 2 * hamiltonian.mass * gain, table(radii)
        changes = {
            cause: np.reshape([scale * (other(radii) - central) for other in others], (-1, len(r)))
            for cause, others in table.alternatives.items()
        }
        curves.append(_Curve(table, 2 * hamiltonian.mass * potential, changes))
    return curves


def _spin_tables(hamiltonian: Any) -> dict[str, Any]:
    """Those of two atoms, or of one of their curves alone. A wall fitted to measurements has settled the phase."""
    curves = getattr(hamiltonian, "curves", None)
    tables = curves.tables if isinstance(curves, Points) else {}
    spins = [hamiltonian.spin] if hasattr(hamiltonian, "spin") else list(tables)
    return {spin: tables[spin] for spin in spins if spin in tables and not hamiltonian.defaults[wall_name(spin)]}


def _has_tables(hamiltonian: Any) -> bool:
    terms = getattr(hamiltonian, "terms", None)
    return bool(terms.tables_inside.tables if terms else _spin_tables(hamiltonian))


def _uses(hamiltonian: Any, params: Mapping[str, float], r: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """Each table, with a curve that depends on it, the radii at which it is read, and its weight in that curve."""
    if hasattr(hamiltonian, "curves"):
        for spin, table in _spin_tables(hamiltonian).items():
            yield table, np.asarray(hamiltonian.curves.curve(spin, params, r)), r, np.ones(len(r))
        return
    inside = hamiltonian.terms.tables_inside
    for index, table in enumerate(inside.tables):
        radii, gain = inside.use_of(index, r, params)
        # The entrance speaks for all channels if it feels the table, and otherwise the channel that feels it most.
        felt = np.abs(gain).max(axis=0)
        channel = hamiltonian.entrance if felt[hamiltonian.entrance] else felt.argmax()
        if felt[channel]:
            potential = hamiltonian.terms.diagonal(params, r)[:, channel]
            yield table, potential, radii[:, channel], gain[:, channel]


def _threshold_response(r: np.ndarray, q: np.ndarray) -> tuple[float, np.ndarray]:
    """The scattering length, and its derivative by 2 mu V at each radius. V is taken as level across each step."""
    steps = np.diff(r)
    angle = np.sqrt(-np.minimum((q[1:] + q[:-1]) / 2 * steps**2, 100) + 0j)
    cosines, sincs = np.cos(angle).real, np.sinc(angle / np.pi).real
    slope_changes = -(angle**2).real * sincs / steps
    value, slope, wave, log_sizes = 0.0, 1.0, [0.0], [1.0]
    for cosine, drift, slope_change in zip(
        cosines.tolist(), (sincs * steps).tolist(), slope_changes.tolist(), strict=True
    ):
        value, slope = cosine * value + drift * slope, slope_change * value + cosine * slope
        size = abs(value) + abs(slope)
        value, slope = value / size, slope / size
        wave.append(value)
        log_sizes.append(size)
    growth = np.cumsum(np.log(log_sizes))
    u = np.array(wave) * np.exp(np.minimum(growth - growth[-1], 100)) / slope
    # What lies beyond the last radius is added to first order, as a power of r.
    power = _power_at_end(r, q)
    beyond = q[-1] * u[-1] ** 2 * r[-1] / (power - 3) if power > _SLOWEST_TAIL else 0
    return float(r[-1] - u[-1] + beyond), u**2 * np.gradient(r)


def _power_at_end(r: np.ndarray, q: np.ndarray) -> float:
    return float(np.log(q[-2] / q[-1]) / np.log(r[-1] / r[-2])) if q[-1] * q[-2] > 0 else np.inf


def _fast_response(r: np.ndarray, kappa2: np.ndarray) -> np.ndarray:
    """The semiclassical derivative of the phase by 2 mu V, for the wall and the well at the highest energy."""
    steps = np.gradient(r)
    at_turning_point = np.abs(np.gradient(kappa2) / steps) ** (1 / 3)
    k = np.sqrt(np.abs(kappa2) + at_turning_point**2 + 1 / r**2)
    return presence_of(kappa2, steps) * steps / (2 * k)
