"""What each measurement means to a fit: its collision, its uncertainty, and the columns that do not apply."""

from typing import Any, NamedTuple

import numpy as np

from jaxqdt.atoms.isotopes import Isotope
from jaxqdt.atoms.states import atom_of, feels_field, states_of
from jaxqdt.errors import InputError, prefixed
from jaxqdt.files.measurements import Measurement
from jaxqdt.fitting.temperatures import followed_energy_MHz, is_thermal
from jaxqdt.pair import Pair
from jaxqdt.potentials import notices
from jaxqdt.potentials.library import Potential, starting_potential
from jaxqdt.roots.trap_levels import trap_for
from jaxqdt.solver.settings import Settings
from jaxqdt.support.units import MHZ
from jaxqdt.systems.system import System
from jaxqdt.systems.trap import KHZ

_MOST_NAMED = 3
_SIGMA_OF_VALUE = {"width": "sigma_width_G", "length": "sigma_bohr"}
_LARGEST_SHIFT = 4  # quanta of the trap, whose levels lie two apart


class Uncertainty(NamedTuple):
    """A row's own, in gauss and in MHz. `is_blank` if it states none for what it measures."""

    field_G: float
    energy_MHz: float
    is_blank: bool
    value: float = 0.0  # of a width in gauss, or of a scattering length in bohr


class Line(NamedTuple):
    """Every kind of row is a level of some system that reaches some energy, in hartree from its threshold."""

    system: System
    settings: Settings
    energy: float


def line_of(row: Measurement, system: System, settings: Settings) -> Line:
    if is_thermal(row):
        return Line(system, settings, MHZ * followed_energy_MHz(row, wave_of(system)))
    energy = MHZ * (row.energy_MHz or 0.0)
    if row.trap_kHz:
        trapped, settings = trap_for(system, settings, np.array([row.field_G]), row.trap_kHz, max(-energy, 0.0))
        unshifted = (wave_of(system) + 1.5) * KHZ * row.trap_kHz
        if energy > _LARGEST_SHIFT * KHZ * row.trap_kHz:
            raise InputError(f"{name_of(row)}: the shift spans several levels of the trap. Check its unit.")
        return Line(trapped, settings, unshifted + energy - trapped.hamiltonian.rim)
    return Line(system, settings, energy)


def name_of(row: Measurement) -> str:
    """With its field, or at zero field with what was measured there."""
    place = f"{row.field_G:.9g} G"
    if not row.field_G and (row.kind == "length" or has_energy(row)):
        place = f"{row.energy_MHz:.9g} MHz" if has_energy(row) else f"{row.a_bohr:.9g} bohr"
    return f"{row.origin} ({place})" if row.origin else f"the row at {place}"


def names_of(rows: list[Measurement]) -> str:
    more = len(rows) - _MOST_NAMED
    return ", ".join(map(name_of, rows[:_MOST_NAMED])) + f" and {more} more" * (more > 0)


def pairs_of(rows: list[Measurement], potential: Any) -> list[Any]:
    """Without a potential the start is the uncalibrated one, so that no measurement counts twice."""
    pairs: list[Pair] = []
    for row in rows:
        with prefixed(row.origin or name_of(row)):
            if potential is None:
                potential = starting_potential(atom_of(row.state_a), atom_of(row.state_b))
            pairs.append(Pair(row.state_a, row.state_b, l=row.l, ml=row.ml or 0, lmax=row.lmax, potential=potential))
        potential = pairs[0].hamiltonian.potential
    return pairs


def models_of(rows: list[Measurement], model: System) -> list[System]:
    """The model in the partial wave of each row."""
    models = {wave_of(model): model}
    for row in rows:
        if row.l is None or row.l in models:
            continue
        if np.ptp(model.hamiltonian.l):
            raise InputError(
                f"{name_of(row)}: l is {row.l}, but the Model couples several waves and enters with "
                f"l = {wave_of(model)}. Leave l empty, or give the Model another entrance."
            )
        if (in_wave := model.with_wave(row.l, 0)) is None:
            raise InputError(
                f"{name_of(row)}: the Model's identical atoms cannot have both l = {wave_of(model)} and l = {row.l}. "
                "Correct l, or build the Model with identical=False."
            )
        models[row.l] = in_wave
    return [model if row.l is None else models[row.l] for row in rows]


def lowest_pair(a: Isotope, b: Isotope, potential: Potential) -> Pair:
    names = [str(states_of(atom)[0]) if feels_field(a.name, b.name) else atom.name for atom in (a, b)]
    with notices.silenced():
        return Pair(*names, potential=potential)


def wave_of(system: System) -> int:
    return int(system.hamiltonian.l[system.entrance])


def uncertainties(rows: list[Measurement]) -> list[Uncertainty]:
    """An empty cell of a level, a width or a length takes the largest value that its kind has in that column."""

    def filled(row: Measurement, column: str) -> float:
        if getattr(row, column) is not None:
            return getattr(row, column)
        return max(getattr(other, column) or 0.0 for other in rows if other.kind == row.kind)

    def of(row: Measurement) -> Uncertainty:
        if column := _SIGMA_OF_VALUE.get(row.kind):
            return Uncertainty(row.sigma_G or 0.0, 0.0, getattr(row, column) is None, filled(row, column))
        if has_energy(row):
            is_blank = row.sigma_G is None and row.sigma_MHz is None
            return Uncertainty(filled(row, "sigma_G"), filled(row, "sigma_MHz"), is_blank)
        return Uncertainty(row.sigma_G or 0.0, 0.0, row.sigma_G is None)

    return [of(row) for row in rows]


def has_energy(row: Measurement) -> bool:
    """Whether it is an energy that was measured, at a chosen field."""
    return row.kind in ("binding", "shift")


def remarks(rows: list[Measurement], systems: list[System]) -> tuple[list[str], list[str]]:
    """Warnings and notes about cells that are empty or have no effect."""
    warnings: dict[str, list[Measurement]] = {}
    notes: dict[str, list[Measurement]] = {}
    for row, system, sigma in zip(rows, systems, uncertainties(rows), strict=True):
        is_split, wave = system.hamiltonian.splits_projections, wave_of(system)
        if wave and row.ml is not None and not is_split:
            text = "ml has no effect without lmax, which adds the spin-spin splitting. Give lmax, or leave ml empty."
            (warnings if row.ml else notes).setdefault(text, []).append(row)
        if wave and row.ml is None and is_split:
            notes.setdefault("ml is empty, and is taken as 0.", []).append(row)
        if not isinstance(system, Pair) and row.lmax is not None:
            notes.setdefault("lmax has no effect, since the Model fixes its channels.", []).append(row)
        for kind, column in (("width", "width_G"), ("length", "a_bohr")):
            if row.kind != kind and getattr(row, column) is not None:
                notes.setdefault(f"{column} is not fitted. Give it a row of its own, of kind {kind}.", []).append(row)
        if has_energy(row) and row.temperature_uK:
            text = "temperature_uK has no effect on a level. Its energy must be free of thermal shifts."
            notes.setdefault(text, []).append(row)
        if not has_energy(row) and row.sigma_MHz:
            notes.setdefault("an uncertainty in energy has no effect on a pole or a zero.", []).append(row)
        borrows = (row.sigma_G is None and sigma.field_G) or (row.sigma_MHz is None and sigma.energy_MHz)
        if (borrows and not sigma.is_blank) or (sigma.value and sigma.is_blank):
            notes.setdefault("the empty uncertainty is taken as the largest in its column.", []).append(row)
    return _sentences(warnings), _sentences(notes)


def _sentences(rows_by_text: dict[str, list[Measurement]]) -> list[str]:
    return [f"{names_of(rows)}: {text}" for text, rows in rows_by_text.items()]
