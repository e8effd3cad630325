"""Two atoms in an isotropic harmonic trap, in which both feel one frequency.

The centre of mass then separates, and the relative motion gains mu omega^2 r^2 / 2 in every channel. That parabola is
levelled off at a rim which the wanted levels cannot reach, and energies are counted from the rim. The trap so becomes a
wide, shallow well in the potential, and a trap level at the energy E is a bound level at E - rim.
"""

import dataclasses
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from jaxqdt.support.arrays import Array, namespace
from jaxqdt.support.units import MHZ
from jaxqdt.systems.system import Asymptote, Hamiltonian, System

KHZ = 1e-3 * MHZ


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class TrapHamiltonian(Hamiltonian):
    free: Any  # the structure without the trap
    name: str
    trap_kHz: float
    rim: float  # in hartree, above the free threshold

    @property
    def about(self) -> dict[str, Any]:
        return getattr(self.free, "about", {}) | {"trap_kHz": self.trap_kHz}

    @property
    def error_budget(self) -> Any:
        return getattr(self.free, "error_budget", None)

    @property
    def r_rim(self) -> float:
        return _radius_of(self.rim, self.mass, self.trap_kHz)

    def quantum(self, params: Mapping[str, Array]) -> Array:
        """hbar omega. The frequency is among the parameters only if a derivative in it is wanted."""
        return KHZ * params.get("trap_kHz", self.trap_kHz)

    def radial(self, params: Mapping[str, Array], r: np.ndarray) -> Array:
        parabola = self.mass * (self.quantum(params) * r) ** 2 / 2
        well = namespace(parabola).minimum(parabola - self.rim, 0.0)
        own = {name: value for name, value in params.items() if name in self.defaults}
        return self.free.radial(own, r) + well[:, None] * _terms_of_identity(self.couplings)

    def asymptote(self, params: Mapping[str, Array], field: Array) -> Asymptote:
        return self.free.asymptote({name: params[name] for name in self.defaults}, field)

    def scale_of(self, name: str) -> float:
        return self.free.scale_of(name)


class Trapped(System):
    """A `Pair` or a `Model` in a trap, with the same parameters."""

    def __repr__(self) -> str:
        return self.hamiltonian.name


def in_trap(system: System, trap_kHz: float, rim: float) -> Trapped:
    return Trapped.of(_trap_hamiltonian(system.hamiltonian, repr(system), trap_kHz, rim), system.params)


@lru_cache(maxsize=64)
def _trap_hamiltonian(free: Hamiltonian, name: str, trap_kHz: float, rim: float) -> TrapHamiltonian:
    shared = {field.name: getattr(free, field.name) for field in dataclasses.fields(Hamiltonian)}
    shared["joins"] = (*free.joins, _radius_of(rim, free.mass, trap_kHz))
    return TrapHamiltonian(
        **shared, free=free, name=f"{name} in a trap of {trap_kHz:g} kHz", trap_kHz=trap_kHz, rim=rim
    )


def _radius_of(energy: float, mass: float, trap_kHz: float) -> float:
    return float(np.sqrt(2 * energy / mass) / (KHZ * trap_kHz))


def _terms_of_identity(couplings: np.ndarray) -> np.ndarray:
    """The terms that add up to the unit matrix: a pair's singlet and triplet, or a model's diagonal elements."""
    if np.allclose(couplings[:2].sum(axis=0), np.eye(couplings.shape[1])):
        return 1.0 * (np.arange(len(couplings)) < 2)
    return np.trace(couplings, axis1=1, axis2=2)
