"""What every functional form of a singlet and triplet pair provides."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxqdt.support.arrays import Array, namespace
from jaxqdt.support.units import FINE_STRUCTURE

SPINS = ("singlet", "triplet")
Parameters = Mapping[str, Array]
_HALF_G_ELECTRON_SQUARED = 1.002320649155
_WALL_SCALE = 1e-3  # hartree / bohr^2, about the curvature of a triplet well


class Curves:
    """The curves of one isotope pair as functions of named parameters, all in atomic units."""

    defaults: dict[str, float]
    joins: tuple[float, ...]  # where a curve is not smooth
    r_start: float  # well inside both walls
    r_well: dict[str, float]
    is_trusted = True

    def __init__(self, document: dict[str, Any]) -> None:
        spin_orbit = document.get("spin_orbit", {})
        self.defaults = {
            "wall_singlet": 0.0,
            "wall_triplet": 0.0,
            "spin_orbit": spin_orbit.get("A_so_atomic_units", 0.0),
            "spin_orbit_decay": spin_orbit.get("beta_so_per_bohr", 0.7),
        }

    def scale_of(self, name: str) -> float:
        return _WALL_SCALE if name.startswith("wall_") else abs(self.defaults[name])

    def unshifted(self, spin: str, params: Parameters, r: np.ndarray) -> Array:
        raise NotImplementedError

    def curve(self, spin: str, params: Parameters, r: np.ndarray) -> Array:
        """V(r) with its inner wall moved by S (r - r_e)^2."""
        return self.unshifted(spin, params, r) + params[f"wall_{spin}"] * np.minimum(r - self.r_well[spin], 0) ** 2

    def spin_spin(self, params: Parameters, r: np.ndarray) -> Array:
        """The factor of s1.s2 - 3 (s1.n)(s2.n): magnetic dipoles, less second-order spin-orbit coupling."""
        spin_orbit = params["spin_orbit"] * namespace(params).exp(-params["spin_orbit_decay"] * r)
        return FINE_STRUCTURE**2 * (_HALF_G_ELECTRON_SQUARED / r**3 - spin_orbit)


def power_series(coefficients: Any, x: Array) -> Array:
    """Horner's rule, constant term first."""
    total = 0.0 * x
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total
