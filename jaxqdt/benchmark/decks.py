"""Input for MOLSCAT and FIELD: two alkali atoms, or an atom and a rotor."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from jaxqdt.atoms.isotopes import atomic_data, isotope
from jaxqdt.benchmark import rotor
from jaxqdt.benchmark.workloads import Collision
from jaxqdt.potentials.library import load_potential

Keywords = Mapping[str, Any]

# The cheapest settings found that stay inside the tolerance of `agreement`. Lengths are in bohr.
_COMMON: Keywords = {
    "RMIN": 5.6,  # deep enough in the singlet wall: 5.2 moves no pole by more than 0.01 mG
    # The fifth-order symplectic propagator allows four times the step of the usual IPROPS = 6.
    "IPROPS": 8,
    "IMGSEL": 5,
    "DRS": 0.008,
    "IPROPL": 9,  # Airy steps grow with r, so they take over as early as their error allows
    "RMID": 16,
    "RMAX": 3000,  # at 1500 the neglected tail alone shifts a by more than 1e-4
    # Steps that start at DRL and grow as r^POWRL reach 1e-4 in less time than adaptive ones.
    "TOLHIL": 0.0,
    "POWRL": 2.0,
}
# These two owe their speed to errors that partly cancel, so shorter steps do not always do better.
S_WAVE: Keywords = {**_COMMON, "RMID": 18, "DRL": 0.046}
ON_RESONANCE: Keywords = {**_COMMON, "RMID": 22, "DRL": 0.075}  # for fields that all lie beside the 155 G pole
# The resonances of this case are less sensitive, and allow longer steps.
DIPOLAR: Keywords = {**_COMMON, "DRS": 0.009, "DRL": 0.06}
# Steps of a fixed length cannot follow an exit wave, so any other state takes adaptive ones. Each rung of this ladder
# has their tolerance, RMAX, and the radians of the fastest wave in one step of the short range.
_LADDER = ((1e-4, 2000, 0.45), (1e-5, 3000, 0.45), (1e-6, 4000, 0.42), (1e-7, 6000, 0.35), (1e-8, 12000, 0.25))
# ISCRU keeps the first energy's matrices for the others. The quasiadiabatic propagator gains most, since it then skips
# its diagonalisations. Steps that grow as fast as those above cannot follow the centrifugal term.
MANY_ENERGIES: Keywords = {**_COMMON, "ISCRU": 2, "IPROPS": 7, "DRS": 0.01, "DRL": 0.05, "POWRL": 1.333}
SEARCH: Keywords = {
    **_COMMON,
    "RMID": 18,
    "TOLHIL": 5e-6,  # adaptive steps take half the time here; at 3e-5 they are 2 mG off
    "POWRL": 3.0,  # the default for adaptive steps
    "RMAX": 400,  # these resonances are narrow; at 300 they are up to 2 mG off
    "RMATCH": 30,  # near the outer turning point, where the search needs the fewest propagations
    "DTOL": 1e-2,  # a bound on the last step in gauss, which leaves far less than 1 mG
    "MXCALC": 1000,  # propagations before giving up
}
# What a user would write: the usual log-derivative propagator at the step that gives 1 mG, and the whole tail.
USUAL_SEARCH: Keywords = {
    **{"RMIN": 3.0, "RMATCH": 25, "RMAX": 15000, "IPROPS": 6, "IPROPL": 9, "DR": 0.0017, "TOLHIL": 1e-8},
    **{"DTOL": 1e-4, "MXCALC": 1000},
}
# For the rotor, whose lengths are in units of r_e. Every other propagator that was tried takes longer for 1e-4 in S.
ROTOR: Keywords = {
    **_COMMON,
    "ISCRU": 2,
    "RMIN": 0.775,  # at 0.8 the wall's place shifts S by 2e-4
    "DRS": 0.025,
    "RMID": 2.3,
    "DRL": 0.06,
    "POWRL": 1.25,
    "RMAX": 32,  # at 20 the neglected tail shifts S by 6e-4
}

_FREE_ELECTRON_G = 2.00231930436
_KELVIN = 2  # a code for EUNITS


def ladder(r_min: float, fastest_wavenumber: float) -> list[Keywords]:
    """Settings for any pair and state, from the cheapest to the most accurate."""
    common = {**_COMMON, "RMIN": r_min, "RMID": 22, "POWRL": 3.0}
    return [
        common | {"TOLHIL": tolerance, "RMAX": r_max, "DRS": phase / fastest_wavenumber}
        for tolerance, r_max, phase in _LADDER
    ]


def scattering_deck(
    collision: Collision, fields_G: np.ndarray, energies_uK: np.ndarray, steps: Keywords | None = None
) -> str:
    """Without `steps`, the settings are those that were tuned to the rubidium sweeps."""
    s_wave = ON_RESONANCE if np.abs(fields_G - 160).max() <= 10 else S_WAVE
    steps = steps or (MANY_ENERGIES if len(energies_uK) > 1 else s_wave if collision.lmax is None else DIPOLAR)
    points = {"NFIELD": len(fields_G), "FIELD": fields_G, "NNRG": len(energies_uK), "ENERGY": 1e-6 * energies_uK}
    if len(fields_G) == 1:  # a list of one field is ignored
        points = points | {"FLDMIN": fields_G[0], "FLDMAX": fields_G[0]}
    return _deck(collision, {**steps, **points})


def search_deck(collision: Collision, low_G: float, high_G: float, steps: Keywords = SEARCH) -> str:
    return _deck(collision, {**steps, "FLDMIN": low_G, "FLDMAX": high_G, "NNRG": 1, "ENERGY": 0.0})


def rotor_deck(energies_uK: np.ndarray, steps: Keywords) -> str:
    levels = np.arange(0, rotor.JMAX + 1, 2)
    control = {
        "URED": rotor.REDUCED_MASS_U,
        "JTOTL": rotor.TOTAL_J,
        "JTOTU": rotor.TOTAL_J,
        "IBFIX": 2,  # the block in which j + l + J is even
        "IREF": rotor.ENTRANCE_LEVEL,  # energies count from this level
        "EUNITS": _KELVIN,
        "IRMSET": 0,
        "IPRINT": 11,  # the least that prints S; it lists scattering lengths only for far slower collisions
        "NNRG": len(energies_uK),
        "ENERGY": 1e-6 * energies_uK,
    }
    basis = {"ITYPE": 1, "BE": rotor.B_CM, "NLEVEL": len(levels), "JLEVEL": levels}
    terms = {"MXLAM": 2, "LAMBDA": [0, 2], "NTERM": [2, 2], "NPOWER": [-12, -6, -12, -6]}
    sizes = {"A": [1.0, -2.0, rotor.REPULSION, -rotor.ATTRACTION], "RM": rotor.R_E_ANGSTROM, "EPSIL": rotor.DEPTH_CM}
    groups = {"INPUT": {**control, **steps}, "BASIS": basis, "POTL": {**terms, **sizes}}
    return "".join(_namelist(name, keywords) for name, keywords in groups.items())


def _deck(collision: Collision, job: Keywords) -> str:
    (name_a, f_a, m_a), (name_b, f_b, m_b) = _doubled(collision.state_a), _doubled(collision.state_b)
    atom_a, atom_b = (atomic_data()["atom"][name] for name in (name_a, name_b))
    control = {
        "URED": atom_a["mass_u"] * atom_b["mass_u"] / (atom_a["mass_u"] + atom_b["mass_u"]),
        "JTOTL": m_a + m_b,
        "JTOTU": m_a + m_b,
        "IBFIX": 1 if collision.l % 2 else 2,  # the block of the entrance's parity
        "MONQN": [f_a, m_a, f_b, m_b],  # energies count from this threshold
        "EUNITS": _KELVIN,
        "IRMSET": 0,  # RMIN is used as given
        "IPRINT": 6,  # the least that prints scattering lengths
    }
    basis = _atom(atom_a, "A") | ({"INUCB": -1} if name_a == name_b else _atom(atom_b, "B"))
    # The two curves are compiled in.
    terms: dict[str, Any] = {"MXLAM": 2, "LAMBDA": [0, 1], "NTERM": [-1, -1]}
    if collision.lmax is None:
        # ISPSP = -1 spares the program a spin-spin term of zero strength.
        basis |= {"LMAX": collision.l, "NREQ": 1, "LREQ": collision.l, "MFREQ": m_a + m_b, "ISPSP": -1}
    else:
        basis |= {"LMAX": collision.lmax}
        document = load_potential(collision.potential, isotope(name_a), isotope(name_b)).document
        spin_orbit = document.get("spin_orbit", {})
        strengths = np.atleast_1d(spin_orbit.get("A_so_atomic_units", 0.0))
        decays = np.atleast_1d(spin_orbit.get("beta_so_per_bohr", 1.0))
        # The third term, a power plus exponentials, is the spin-spin coupling.
        terms = {"MXLAM": 3, "LAMBDA": [0, 1, 3], "NTERM": [-1, -1, 1 + len(decays)]}
        terms |= {"NPOWER": [-3] + [0] * len(decays), "A": [-((_FREE_ELECTRON_G / 2) ** 2), *strengths], "E": -decays}
    groups = {"INPUT": {**control, **job}, "BASIS": {"ITYPE": 9}, "BASIS9": basis, "POTL": terms}
    return "".join(_namelist(name, keywords) for name, keywords in groups.items())


def _doubled(state: str) -> tuple[str, int, int]:
    """The isotope, 2f and 2m_f."""
    name, f, m = state.replace(":", ",").split(",")
    return name, int(2 * Fraction(f)), int(2 * Fraction(m))


def _atom(atom: Keywords, letter: str) -> dict[str, Any]:
    splitting_GHz = atom["A_hfs_MHz"] * (2 * atom["nuclear_spin"] + 1) / 2000
    values = {"IS": 1, "INUC": int(2 * atom["nuclear_spin"]), "GS": atom["g_J"], "G": atom["g_I"]}
    return {keyword + letter: value for keyword, value in (values | {"HFSPL": splitting_GHz}).items()}


def _namelist(name: str, keywords: Keywords) -> str:
    lines = (f"  {key} = " + ",\n    ".join(map(str, np.ravel(value).tolist())) for key, value in keywords.items())
    return f" &{name}\n" + ",\n".join(lines) + "\n /\n"
