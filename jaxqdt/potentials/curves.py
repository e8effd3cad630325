"""What every functional form of the curves of two atoms provides."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxqdt.atoms.isotopes import Isotope
from jaxqdt.potentials.isotope_walls import SPINS, isotope_pairs, length_name, pair_name, spins_of, wall_name
from jaxqdt.support.arrays import AnyArray, namespace
from jaxqdt.support.units import FINE_STRUCTURE

__all__ = ["SPINS", "Curves", "Parameters", "power_series"]

Parameters = Mapping[str, AnyArray]
_HALF_G_ELECTRON_SQUARED = 1.002320649155
_WALL_SCALE = 1e-3  # hartree / bohr^2, about the curvature of a triplet well
_HYPERFINE_SCALE = 1.0  # c is a fraction of the atomic constant, and may start from zero


class Curves:
    """The curves of one isotope pair as functions of named parameters, all in atomic units."""

    defaults: dict[str, float]
    joins: tuple[float, ...]  # where a curve is not smooth
    r_start: float  # well inside both walls
    r_well: dict[str, float]
    is_trusted = True

    def __init__(self, document: dict[str, Any], a: Isotope, b: Isotope) -> None:
        self.spins = spins_of(document["pair"])
        self.lengths = {length_name(spin): spin for spin in self.spins}
        self.defaults = {wall_name(spin): 0.0 for spin in self.spins}
        self.has_hyperfine = "hyperfine" in document
        self.own_walls: dict[str, str] = {}
        if self.spins == SPINS:
            self._add_alkali_parameters(document, a, b)

    def _add_alkali_parameters(self, document: dict[str, Any], a: Isotope, b: Isotope) -> None:
        spin_orbit = document.get("spin_orbit", {})
        strengths = np.atleast_1d(spin_orbit.get("A_so_atomic_units", 0.0)).tolist()
        decays = np.atleast_1d(spin_orbit.get("beta_so_per_bohr", 0.7)).tolist()
        self._spin_orbit_suffixes = ["", *(f"_{number}" for number in range(2, len(strengths) + 1))]
        for suffix, strength, decay in zip(self._spin_orbit_suffixes, strengths, decays, strict=True):
            self.defaults |= {f"spin_orbit{suffix}": strength, f"spin_orbit_decay{suffix}": decay}

        if self.has_hyperfine:
            self.defaults["hyperfine"] = document["hyperfine"]["c"]
            self.defaults["hyperfine_radius"] = document["hyperfine"]["r0_bohr"]
            self.defaults["hyperfine_width"] = document["hyperfine"]["width_bohr"]

        # Every pair of isotopes carries the walls of all the others, so that one set of parameters serves a joint fit.
        if len(relatives := isotope_pairs(a, b)) > 1:
            self.defaults |= {wall_name(spin, pair): 0.0 for pair in relatives for spin in SPINS}
            self.own_walls = {spin: wall_name(spin, pair_name(a, b)) for spin in SPINS}

    def scale_of(self, name: str) -> float:
        if name == "hyperfine":
            return _HYPERFINE_SCALE
        return _WALL_SCALE if name.startswith("wall") else abs(self.defaults[name])

    def unshifted(self, spin: str, params: Parameters, r: np.ndarray) -> AnyArray:
        raise NotImplementedError

    def curve(self, spin: str, params: Parameters, r: np.ndarray) -> AnyArray:
        """V(r) with its inner wall moved by S (r - r_e)^2, where S is the common shift plus that of these isotopes."""
        shift = params[wall_name(spin)]
        if self.own_walls:
            shift = shift + params[self.own_walls[spin]]
        return self.unshifted(spin, params, r) + shift * np.minimum(r - self.r_well[spin], 0) ** 2

    def hyperfine_change(self, params: Parameters, r: np.ndarray) -> AnyArray:
        """A(r) / A - 1 = c / (exp((r - r0) / width) + 1), for both atoms."""
        xp = namespace(params)
        distance = (r - params["hyperfine_radius"]) / params["hyperfine_width"]
        return params["hyperfine"] * xp.exp(-xp.logaddexp(0.0, distance))  # which cannot overflow far out

    def spin_spin(self, params: Parameters, r: np.ndarray) -> AnyArray:
        """The factor of s1.s2 - 3 (s1.n)(s2.n): magnetic dipoles, less second-order spin-orbit coupling."""
        spin_orbit = sum(
            params[f"spin_orbit{suffix}"] * namespace(params).exp(-params[f"spin_orbit_decay{suffix}"] * r)
            for suffix in self._spin_orbit_suffixes
        )
        return FINE_STRUCTURE**2 * (_HALF_G_ELECTRON_SQUARED / r**3 - spin_orbit)


def power_series(coefficients: Any, x: AnyArray) -> AnyArray:
    """Horner's rule, constant term first."""
    total = 0 * x
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total
