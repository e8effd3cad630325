"""The calculations that are timed, described once for jaxqdt and for the peer."""

from typing import NamedTuple

import numpy as np

POTENTIAL = "Rb2-unretarded"  # the one compiled into molscat-Rb2 and field-Rb2
Axis = tuple[float, float, int]  # first, last, count


class Collision(NamedTuple):
    state_a: str
    state_b: str
    l: int = 0
    lmax: int | None = None
    potential: str = POTENTIAL

    def arguments(self) -> list[str]:
        waves = ["--l", str(self.l)] + ([] if self.lmax is None else ["--lmax", str(self.lmax)])
        return [self.state_a, self.state_b, *waves, "--potential", self.potential]

    def __str__(self) -> str:
        return f"{self.state_a} {self.state_b}" + ("" if self.lmax is None else f" lmax {self.lmax}")


class Sweep(NamedTuple):
    """A grid of fields (G) and energies (uK). A baseline calculates only `sample` fields and energies of it."""

    collision: Collision
    fields: Axis
    energies: Axis = (1e-3, 1e-3, 1)
    sample: tuple[int, int] = (400, 1)
    fast: bool = True

    @property
    def points(self) -> int:
        return self.fields[2] * self.energies[2]

    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        return np.linspace(*self.fields), np.linspace(*self.energies)

    def sample_indices(self) -> tuple[np.ndarray, np.ndarray]:
        """The middles of equal parts of each axis."""
        return _middles(self.fields[2], self.sample[0]), _middles(self.energies[2], self.sample[1])

    def sample_axes(self) -> tuple[np.ndarray, np.ndarray]:
        (fields, energies), (rows, columns) = self.axes(), self.sample_indices()
        return fields[rows], energies[columns]

    def shared_among(self, cores: int) -> "Sweep":
        """With the sample rounded up, so that no core idles while another finishes."""
        fields = min(self.fields[2], -(-self.sample[0] // cores) * cores)
        return self._replace(sample=(fields, self.sample[1]))


def _middles(length: int, parts: int) -> np.ndarray:
    return (2 * np.arange(parts) + 1) * length // (2 * parts)


RB85 = Collision("Rb85:2,-2", "Rb85:2,-2")
RB87 = Collision("Rb87:1,1", "Rb87:1,1")

DIRECT = Sweep(RB85, (150, 170, 1000), fast=False)
FIELDS = Sweep(RB85, (0, 1000, 100_000))
DIPOLAR = Sweep(Collision("Rb85:2,2", "Rb85:2,2", lmax=2), (0, 1000, 10_000), sample=(200, 1))
# Many energies for each field, since MOLSCAT pays more for the first than for the rest.
GRID = Sweep(Collision("Rb87:1,-1", "Rb85:2,-2", l=2), (418, 425, 1000), (1, 100, 1000), sample=(4, 250))
SCAN = Sweep(RB85, (0, 1000, 10_000))

PLANNED = Sweep(RB85, (1, 1000, 1_000_000))
PLANNED_GRID = Sweep(RB85, (1, 1000, 10_000), (1e-3, 10, 1000))
PLANNED_SPIN_SPIN = (
    Sweep(RB85._replace(lmax=2), (1, 1000, 10_000)),
    Sweep(Collision("K41:1,1", "K41:1,1", lmax=2, potential="K2"), (1, 1000, 10_000)),
)
C6_VALUES, C6_SPREAD = 64, 1e-4

# States that can decay, and large bases.
KRB = Collision("K40:9/2,-9/2", "Rb87:1,1", lmax=2, potential="KRb")
SPIN_SPIN = (
    Sweep(RB85._replace(lmax=2), (1, 1000, 10_000), sample=(16, 1)),
    Sweep(Collision("Rb87:2,1", "Rb87:1,-1", lmax=2), (1, 100, 10_000), sample=(16, 1)),
    Sweep(KRB, (1, 1000, 10_000), sample=(8, 1)),
    Sweep(Collision("Cs133:3,3", "Cs133:3,3", lmax=4, potential="Cs2"), (1, 60, 10_000), sample=(8, 1)),
)
SEARCHED_G = (1, 1000)
LEVELS = ("--field", "540:547.5:31", "--depth", "20MHz")
LARGE = (RB87, RB87._replace(lmax=2), RB87._replace(lmax=4), KRB._replace(state_a="K40:9/2,-7/2", lmax=4))
DRAWN_PAIRS = 3


def drawn_sweeps(seed: int) -> list[Sweep]:
    """Any two isotopes in any two states, with spin-spin coupling. A basis past the limit is drawn again."""
    from jaxqdt.atoms.isotopes import atomic_data, isotope
    from jaxqdt.atoms.states import states_of
    from jaxqdt.potentials.library import starting_potential
    from jaxqdt.support.limits import MAX_CHANNELS

    random, names = np.random.default_rng(seed), list(atomic_data()["atom"])
    sweeps: list[Sweep] = []
    while len(sweeps) < DRAWN_PAIRS:
        atoms = [isotope(names[i]) for i in random.integers(len(names), size=2)]
        a, b = (states_of(atom)[random.integers(len(states_of(atom)))] for atom in atoms)
        pairs = [(x, y) for x in states_of(a.atom) for y in states_of(b.atom)]
        channels = sum(abs(x.m + y.m - a.m - b.m) <= wave for x, y in pairs for wave in (0, 2))
        if channels <= MAX_CHANNELS and (a != b or a.atom.is_boson):
            collision = Collision(str(a), str(b), lmax=2, potential=starting_potential(*atoms).name)
            sweeps.append(Sweep(collision, (1, 1000, 10_000), sample=(8, 1)))
    return sweeps


SEARCH = RB87._replace(lmax=2)
SEARCH_RANGE_G = (300.0, 1100.0)
SEARCH_POLES = 19

FIT_DATA = "K39_poles.csv"
FIT_VARIES = "a_singlet,a_triplet"
FIT_MODEL_ERROR_G = 0.02
LOSS_ROWS = 7  # two entrance states; each further one would only add its compilation
LOSS_FIELDS_G = (10.0, 760.0)  # which hold their poles

GRADIENT_PARAMETERS = (
    *("C6", "C8", "C10", "exchange", "exchange_decay"),
    *("wall_singlet", "wall_triplet", "singlet_a2", "triplet_a2", "triplet_a3"),
)
