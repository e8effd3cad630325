"""Two atoms in an isotropic harmonic trap, in which both feel one frequency.

The centre of mass then separates, and the relative motion gains mu omega^2 r^2 / 2 in every channel. That parabola is
levelled off at a rim which the wanted levels cannot reach, and energies are counted from the rim. The trap so becomes a
wide, shallow well in the potential, and a trap level at the energy E is a bound level at E - rim.
"""

import dataclasses
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from jaxqdt.support.arrays import AnyArray, namespace
from jaxqdt.support.units import MHZ
from jaxqdt.systems.hamiltonian import Asymptote, Hamiltonian, Parameters, PowerLaw
from jaxqdt.systems.system import System

KHZ = 1e-3 * MHZ


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class TrapHamiltonian(Hamiltonian):
    free: Any  # the Hamiltonian without the trap
    name: str
    trap_kHz: float
    rim: float  # in hartree, above the free threshold
    identity: np.ndarray  # the weights of the terms that add up to the unit matrix

    @property
    def about(self) -> dict[str, Any]:
        return getattr(self.free, "about", {}) | {"trap_kHz": self.trap_kHz}

    @property
    def error_budget(self) -> Any:
        return getattr(self.free, "error_budget", None)

    @property
    def r_rim(self) -> float:
        return _radius_of(self.rim, self.mass, self.trap_kHz)

    def quantum(self, params: Parameters) -> AnyArray:
        """hbar omega. The frequency is among the parameters only if a derivative in it is wanted."""
        return KHZ * params.get("trap_kHz", self.trap_kHz)

    def radial(self, params: Parameters, r: np.ndarray) -> AnyArray:
        parabola = self.reduced_mass(params) * (self.quantum(params) * r) ** 2 / 2
        well, free = namespace(parabola).minimum(parabola - self.rim, 0.0), self.free.radial(_of_free(params), r)
        added_terms = len(self.identity) - free.shape[1]
        return namespace(free).pad(free, ((0, 0), (0, added_terms))) + well[:, None] * self.identity

    def matrices(self, params: Parameters) -> AnyArray:
        free = self.free.matrices(_of_free(params))
        return namespace(free).concatenate([free, self.couplings[len(free) :]])

    def asymptote(self, params: Parameters, field: AnyArray) -> Asymptote:
        return self.free.asymptote(_of_free(params), field)

    def decay_rates(self, params: Parameters, field: AnyArray) -> AnyArray:
        return self.free.decay_rates(_of_free(params), field)

    def reduced_mass(self, params: Parameters) -> AnyArray:
        return self.free.reduced_mass(params)

    def tail(self, params: Parameters) -> PowerLaw:
        return self.free.tail(_of_free(params))

    @cached_property
    def tail_powers(self) -> np.ndarray:
        return np.append(self.free.tail_powers, np.inf)[: len(self.couplings)]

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
    shared["couplings"], shared["identity"] = _with_identity(free)
    return TrapHamiltonian(
        **shared, free=free, name=f"{name} in a trap of {trap_kHz:g} kHz", trap_kHz=trap_kHz, rim=rim
    )


def _radius_of(energy: float, mass: float, trap_kHz: float) -> float:
    return float(np.sqrt(2 * energy / mass) / (KHZ * trap_kHz))


def _of_free(params: Parameters) -> Parameters:
    return {name: value for name, value in params.items() if name != "trap_kHz"}


def _with_identity(free: Hamiltonian) -> tuple[np.ndarray, np.ndarray]:
    """The terms' matrices, and the weights with which they add up to the unit matrix. It is added if they do not."""
    terms, unit = free.couplings, np.eye(free.couplings.shape[1])
    weights = 1.0 * free.is_diagonal
    if np.allclose(np.tensordot(weights, terms, 1), unit):
        return terms, weights
    return np.concatenate([terms, unit[None]]), np.append(0 * weights, 1.0)
