"""What the Hamiltonians of two atoms share, with electron spin or without: named channels, and a potential's curves."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxqdt.atoms.isotopes import Isotope
from jaxqdt.atoms.states import State
from jaxqdt.potentials.curves import Curves
from jaxqdt.potentials.error_budget import ErrorBudget, error_budget
from jaxqdt.potentials.library import Potential
from jaxqdt.systems.hamiltonian import Hamiltonian


class Channel(NamedTuple):
    a: State
    b: State
    l: int
    ml: int

    def __str__(self) -> str:
        return f"{self.a} {self.b} l={self.l} ml={self.ml}"


@dataclass(frozen=True, eq=False, kw_only=True)
class AtomPairHamiltonian(Hamiltonian):
    potential: Potential
    curves: Curves
    channels: tuple[Channel, ...]
    lmax: int | None
    kept: frozenset[frozenset[State]] | None = None  # the pairs of states besides the entrance, if not all

    @property
    def atoms(self) -> tuple[Isotope, Isotope]:
        return self.channels[0].a.atom, self.channels[0].b.atom

    @property
    def about(self) -> dict[str, str]:
        return {"potential": self.potential.name, "standing": self.potential.standing}

    @property
    def error_budget(self) -> ErrorBudget | None:
        return error_budget(self.potential, *self.atoms)

    def scale_of(self, name: str) -> float:
        return self.curves.scale_of(name)
