"""What aligned dipoles and shielded molecules share: W = -C6 / r^6 + d^2 M / r^3, in blocks of partial waves.

The matrix M is constant. A basis holds every wave up to lmax, and falls into blocks that symmetry keeps apart. A system
is the block of its entrance wave, and knows the others, which `total_rates` sums.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxqdt import angular
from jaxqdt.errors import InputError, unknown
from jaxqdt.support.arrays import AnyArray, namespace
from jaxqdt.support.inputs import as_real, as_whole
from jaxqdt.support.limits import MAX_CHANNELS, MAX_PARTIAL_WAVE, check_size
from jaxqdt.support.tracing import is_traced, known_value, plain
from jaxqdt.support.units import DALTON, FINE_STRUCTURE
from jaxqdt.systems.boundary import (
    MASS,
    WALL,
    InnerBoundary,
    ShortRange,
    check_loss_parameter,
    inner_boundary,
    with_short_range,
)
from jaxqdt.systems.hamiltonian import Asymptote, Hamiltonian, Parameters
from jaxqdt.systems.model import one_number
from jaxqdt.systems.polar_molecules import DEBYE, PolarMolecule
from jaxqdt.systems.system import System
from jaxqdt.systems.user_function import known_when_built

Harmonic = Callable[[int], AnyArray]

_PARITIES = {"bosons": (0,), "fermions": (1,), "distinguishable": (0, 1)}  # of l
MOMENTS = {"dipole_D": DEBYE, "moment_muB": FINE_STRUCTURE / 2}
SPAN = "span"  # among the values of a grid: the factor by which the thresholds may shrink
_LEAST_SCALES = {"y": 1.0, "s": 1.0, "dipole_D": 0.1, "moment_muB": 1.0, "detuning_MHz": 10.0}
# A grid is laid out for the next rung above each number, so that nearby values share it. No round number is on a rung.
_RUNG, _FIRST_RUNG = 2 ** (1 / 8), 1.0137


class Channel(NamedTuple):
    state: int  # 0 is the entrance's
    l: int
    ml: int


@dataclass(frozen=True)
class Partners:
    """The colliding pair and its basis, in atomic units. Equal ones share their Hamiltonians, grids and kernels."""

    name: str
    mass: float
    statistics: str
    boundary: InnerBoundary
    r_start: float
    lmax: int | None  # None leaves it to convergence
    planned: tuple[tuple[str, float], ...] = ()

    states: ClassVar[tuple[str, ...]] = ("",)
    accuracy: ClassVar[float] = 1e-6  # of `total_rates`, if no settings are given
    moment_rung: ClassVar[float] = _RUNG
    first_lmax: ClassVar[int] = 4  # at which the search for a converged basis starts
    usual_lmax: ClassVar[int] = 13  # for one entrance wave, if none is given

    @property
    def parities(self) -> tuple[int, ...]:
        return _PARITIES[self.statistics]

    def channels(self, lmax: int, parity: int, ml: int) -> list[Channel]:
        """Those of the block that holds the entrance waves of this parity and projection, in order of l."""
        raise NotImplementedError

    def dipolar_matrix(self, state: Int[np.ndarray, "basis"], harmonic: Harmonic) -> Float[np.ndarray, "basis basis"]:
        """M among basis functions of these states, where harmonic(q) is C_2q among them."""
        raise NotImplementedError

    def same_block(self, ml: int) -> int:
        """The projection that stands for all those that share this one's block."""
        return ml

    def same_rates(self, ml: int) -> int:
        """The projection that stands for all those whose blocks have the same rates."""
        return ml

    def dressing(self, params: Parameters) -> tuple[Float[AnyArray, "state state"], Float[AnyArray, "state"]]:
        """The pair's states in the fixed basis, as columns, and their energies from the entrance's."""
        return np.ones((1, 1)), np.zeros(1)

    def aligned_share(self, params: Parameters) -> AnyArray:
        """The d^2 of aligned dipoles that would scatter as much as the entrance state does, over the whole d^2."""
        return 1.0

    def grid_values(self, params: Parameters) -> dict[str, float]:
        """Values whose grid serves these parameters. Any that jit or vmap hides keep those that were planned."""
        values = dict(self.planned)
        for name in values:
            known = known_value(params[name])
            if known is not None and name == "C6":
                values[name] = next_rung(known.max())
            elif known is not None and name in MOMENTS:
                values[name] = next_rung(known.max(), self.moment_rung)

        return values

    def fits(self, lmax: int) -> bool:
        """Whether every block is within the limits."""
        return lmax <= MAX_PARTIAL_WAVE and self.largest_block(lmax) <= MAX_CHANNELS

    def largest_block(self, lmax: int) -> int:
        return max(len(self.channels(lmax, parity, ml)) for parity in self.parities for ml in (-2, -1, 0))


@dataclass(frozen=True, eq=False, kw_only=True)
class DipolarHamiltonian(Hamiltonian):
    partners: Partners
    lmax: int
    channels: tuple[Channel, ...]

    # These move the thresholds and leave W alone, so a sweep of them is one batch on one grid.
    threshold_parameters: ClassVar[tuple[str, ...]] = ("rabi_MHz", "detuning_MHz", "ellipticity_deg")

    @property
    def about(self) -> dict[str, str]:
        return {}

    def radial(self, params: Parameters, r: Float[np.ndarray, "r"]) -> Float[AnyArray, "r t"]:
        return namespace(params).stack([-params["C6"] / r**6, squared_moment(params) / r**3], axis=-1)

    def asymptote(self, params: Parameters, field: Float[AnyArray, "*field"]) -> Asymptote:
        """The magnetic field has no part in it. Arrays among the parameters broadcast with the field."""
        states, energies = self.partners.dressing(params)
        state, l, ml = np.array(self.channels).T
        rotation = states[..., state[:, None], state] * ((l[:, None] == l) & (ml[:, None] == ml))
        spread = np.ones(np.shape(field))
        return Asymptote(rotation * spread[..., None, None], energies[..., state] * spread[..., None])

    def sampled_thresholds(self, params: Parameters, fields: np.ndarray) -> Float[np.ndarray, "sample channel"]:
        thresholds = super().sampled_thresholds(params, fields)
        return np.vstack([thresholds, thresholds[:1] / params.get(SPAN, 1.0)])

    def reduced_mass(self, params: Parameters) -> AnyArray:
        return DALTON * params[MASS] if MASS in params else self.mass

    def scale_of(self, name: str) -> float:
        return max(abs(self.defaults[name]), _LEAST_SCALES.get(name, 0.0))


@lru_cache(maxsize=1024)
def dipolar_hamiltonian(partners: Partners, lmax: int, l: int, ml: int) -> DipolarHamiltonian:
    """The block of the entrance wave (l, ml)."""
    check_size(0, lmax)
    channels = partners.channels(lmax, l % 2, ml)
    check_size(len(channels), 0)
    state = np.array([channel.state for channel in channels])
    harmonic = cache(partial(angular.spherical_harmonic, 2, waves=[channel[1:] for channel in channels]))
    return DipolarHamiltonian(
        mass=partners.mass,
        couplings=np.stack([np.eye(len(channels)), partners.dipolar_matrix(state, harmonic)]),
        l=np.array([channel.l for channel in channels]),
        entrance=channels.index(Channel(0, l, ml)),
        labels=tuple(f"{partners.states[each.state]} l={each.l} ml={each.ml}".strip() for each in channels),
        internal_state=state,
        identical=partners.statistics != "distinguishable",
        defaults=dict(partners.planned),
        joins=(),
        r_start=partners.r_start,
        boundary=partners.boundary,
        has_moving_thresholds=len(partners.states) > 1,
        partners=partners,
        lmax=lmax,
        channels=tuple(channels),
    )


class Dipoles(System):
    """Two dipoles, as `aligned_dipoles` and `shielded_molecules` make them."""

    _hamiltonian: DipolarHamiltonian

    @classmethod
    def between(cls, partners: Partners, params: dict[str, AnyArray], l: int | None, ml: int) -> Self:
        """In the entrance wave (l, ml), which by default is the lowest with this projection."""
        ml = as_whole(ml, "ml")
        l = _lowest_wave(ml, partners.parities) if l is None else as_whole(l, "l")
        if abs(ml) > l:
            raise InputError(f"there is no partial wave l = {l}, ml = {ml}. Give l >= 0 and ml from -l to l.")
        if l % 2 not in partners.parities:
            raise InputError(f"identical {partners.statistics} cannot collide with l = {l}. Choose l = {l + 1}.")
        lmax = partners.lmax
        if lmax is None:
            lmax = max(l, next(n for n in range(partners.usual_lmax, 0, -1) if partners.fits(n)))
        elif lmax < l:
            raise InputError(f"lmax = {lmax} leaves out the entrance wave. Give lmax >= {l}.")
        elif not partners.fits(lmax):
            check_size(0, lmax)
            most = next(n for n in range(lmax, 0, -1) if partners.fits(n))
            raise InputError(
                f"lmax = {lmax} makes a block of {partners.largest_block(lmax)} channels, past the limit of "
                f"{MAX_CHANNELS}. Give lmax <= {most}."
            )
        partners = dataclasses.replace(partners, planned=tuple(partners.grid_values(params).items()))
        system = cls.of(dipolar_hamiltonian(partners, lmax, l, ml), params)
        system.check_values()
        return system

    @property
    def partners(self) -> Any:
        """It is for the package's own use."""
        return self._hamiltonian.partners

    def replace(self, **values: AnyArray) -> Self:
        system = super().replace(**values)
        system.check_values()
        return system

    def check_values(self) -> None:
        _ = self.batch_shape
        for name in {"C6", *MOMENTS} & set(self.params):
            as_real(self.params[name], name, least=0)
        if "y" in self.params:
            check_loss_parameter(self.params["y"])
            if (known := known_value(self.params["C6"])) is not None and not known.all():
                raise InputError("C6 is 0, so nothing draws the pair in to be absorbed. Give C6, or hard_wall_bohr.")

    def planning_values(self) -> tuple[tuple[str, float], ...]:
        """A dipole that has become weaker keeps the grid."""
        values, planned = self.partners.grid_values(self.params), self._hamiltonian.defaults
        return tuple((name, max(value, planned[name]) if name in MOMENTS else value) for name, value in values.items())

    def with_wave(self, l: int, ml: int) -> Self | None:
        if l % 2 not in self.partners.parities:
            return None
        return self.of(dipolar_hamiltonian(self.partners, max(self._hamiltonian.lmax, l), l, ml), self.params)

    def blocks(self, lmax: int, projections: Iterable[int]) -> dict[DipolarHamiltonian, int]:
        """The blocks that hold these entrance projections, and how many each stands for."""
        partners, found = self.partners, {}  # type: ignore[var-annotated]
        for ml in sorted({partners.same_block(ml) for ml in projections if abs(ml) <= lmax}, key=abs):
            for parity in partners.parities:
                if (l := _lowest_wave(ml, (parity,))) <= lmax:
                    block = dipolar_hamiltonian(partners, lmax, l, partners.same_rates(ml))
                    found[block] = found.get(block, 0) + 1
        return found

    def widest_block(self, lmax: int) -> DipolarHamiltonian:
        """One whose grid serves every block up to lmax. It is the same for all bases up to the system's own."""
        lmax, parities = max(lmax, self._hamiltonian.lmax), self.partners.parities
        return dipolar_hamiltonian(self.partners, lmax, lmax % 2 if lmax % 2 in parities else parities[0], 0)

    def dipole_length(self) -> AnyArray:
        """mu d^2 in bohr, for aligned dipoles that scatter as much in Born's approximation."""
        return self.mass * squared_moment(self.params) * self.partners.aligned_share(self.params)

    def __repr__(self) -> str:
        partners, size = self.partners, len(self.channels)
        who = f"{partners.name}, " * bool(partners.name) + partners.statistics
        basis = f"{self.channels[self.entrance]}, lmax {partners.lmax}, {size} channel{'s' * (size > 1)}"
        return f"{type(self).__name__}({who}, {basis})"


def squared_moment(params: Parameters) -> AnyArray:
    return next((unit * params[name]) ** 2 for name, unit in MOMENTS.items() if name in params)


def next_rung(value: float, rung: float = _RUNG) -> float:
    return float(value > 0 and _FIRST_RUNG * rung ** np.ceil(np.log(value / _FIRST_RUNG) / np.log(rung) - 1e-9))


def _lowest_wave(ml: int, parities: tuple[int, ...]) -> int:
    return abs(ml) + (ml % 2 not in parities)


def read_partners(
    molecule: PolarMolecule | None,
    numbers: Mapping[str, AnyArray],
    stand_ins: Mapping[str, float],
    *,
    reduced_mass_u: AnyArray,
    statistics: str | None,
    lmax: int | None,
    hard_wall_bohr: AnyArray,
    short_range: ShortRange | None,
) -> tuple[dict[str, Any], dict[str, AnyArray]]:
    """The fields of `Partners`, and the parameters. The grid is made for the stand-in of a number that is hidden."""
    own = {} if molecule is None else molecule._asdict()
    reduced_mass_u = own.get("reduced_mass_u") if reduced_mass_u is None else reduced_mass_u
    statistics = own.get("statistics") if statistics is None else statistics
    numbers = {key: own.get(key) if value is None else value for key, value in numbers.items()}
    needed = {"reduced_mass_u": reduced_mass_u, "statistics": statistics, **numbers}
    if missing := [key for key, value in needed.items() if value is None]:
        raise InputError(f"no molecule is named. Name one, such as 'Na23Cs133', or give {', '.join(missing)}.")
    if statistics not in _PARITIES:
        raise unknown("statistics", str(statistics), _PARITIES)
    mass = one_number(reduced_mass_u, "reduced_mass_u", 1e-6)
    wall = None if hard_wall_bohr is None else one_number(hard_wall_bohr, "hard_wall_bohr", 1e-8)
    if short_range is None and wall is None:
        short_range = ShortRange(y=1.0, s=0.0)
    boundary, r_start = inner_boundary(wall, short_range)
    params = {key: as_real(value, key)[()] for key, value in with_short_range(numbers, short_range).items()}

    planned = {"y": 1.0, "s": 0.0, **own, **stand_ins}
    planned |= {key: float(known_when_built(params[key], key).max()) for key in params if key not in planned}
    fields = {
        "name": own.get("name", ""),
        "mass": DALTON * float(plain(mass)),
        "statistics": statistics,
        "boundary": boundary,
        "r_start": r_start,
        "lmax": None if lmax is None else as_whole(lmax, "lmax"),
        "planned": tuple((key, planned[key]) for key in params),
    }
    return fields, params | {key: value for key, value in ((MASS, mass), (WALL, wall)) if is_traced(value)}
