"""Two dipoles that a static field holds along z: magnetic atoms, or polar molecules."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Float, Int

from jaxqdt import angular
from jaxqdt.errors import InputError
from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.tracing import known_value
from jaxqdt.systems.boundary import ShortRange
from jaxqdt.systems.dipolar import Channel, Dipoles, Harmonic, Partners, read_partners
from jaxqdt.systems.polar_molecules import polar_molecule

_STAND_INS = {"dipole_D": 0.4, "moment_muB": 10.0}


@dataclass(frozen=True)
class AlignedPartners(Partners):
    """m_l is conserved, and its sign makes no difference."""

    most_dipole_D: float = np.inf
    moment_rung: ClassVar[float] = 2.0  # the blocks are small, so compiling costs more than spare steps do

    def channels(self, lmax: int, parity: int, ml: int) -> list[Channel]:
        return [Channel(0, l, m) for l, m in angular.partial_waves(lmax, parity=parity, ml=ml)]

    def dipolar_matrix(self, state: Int[np.ndarray, "basis"], harmonic: Harmonic) -> Float[np.ndarray, "basis basis"]:
        """1 - 3 cos^2 theta."""
        return -2 * harmonic(0) * (state[:, None] == state)

    def same_rates(self, ml: int) -> int:
        return abs(ml)


class AlignedDipoles(Dipoles):
    """Make one with `aligned_dipoles`."""

    def check_values(self) -> None:
        super().check_values()
        partners, induced = self.partners, known_value(self.params.get("dipole_D", 0.0))
        if induced is not None and induced.max() > partners.most_dipole_D:
            raise InputError(
                f"dipole_D is {induced.max():g}, but no field can induce more than the {partners.most_dipole_D:g} D of "
                f"{partners.name} itself. Give the moment in the laboratory's frame."
            )


def aligned_dipoles(
    molecule: str | None = None,
    *,
    reduced_mass_u: float | None = None,
    C6: AnyArray = None,
    dipole_D: AnyArray = None,
    moment_muB: AnyArray = None,
    statistics: str | None = None,
    lmax: int | None = None,
    hard_wall_bohr: float | None = None,
    short_range: ShortRange | None = None,
    l: int | None = None,
    ml: int = 0,
) -> AlignedDipoles:
    """Two dipoles along z, with V = -C6 / r^6 + d^2 (1 - 3 cos^2 theta) / r^3.

    Args:
        molecule: A built-in one such as "K40Rb87", which supplies the mass, C6 and statistics that are not given.
        C6: In atomic units.
        dipole_D, moment_muB: Give one: the electric moment that the field induces, or the magnetic moment.
        statistics: "bosons" or "fermions" for identical partners in one state, or "distinguishable".
        lmax: The highest partial wave. Without it `total_rates` raises the basis until the rates have converged, and
            other functions take 13.
        hard_wall_bohr, short_range: The inner boundary. By default all that reaches short range is lost.
        l, ml: The entrance wave of `scatter` and `bound_levels`, by default the lowest. `total_rates` sums them all.

    C6, the moment, y and s are `params`, and may be arrays. `field_G` has no effect.

    >>> aligned_dipoles("K40Rb87", dipole_D=0.2, lmax=11)
    AlignedDipoles(K40Rb87, fermions, l=1 ml=0, lmax 11, 6 channels)
    """
    if (dipole_D is None) == (moment_muB is None):
        raise InputError("give either dipole_D, for an electric moment, or moment_muB, for a magnetic one.")
    moment = {"moment_muB": moment_muB} if dipole_D is None else {"dipole_D": dipole_D}
    own = None if molecule is None else polar_molecule(molecule)
    fields, params = read_partners(
        own,
        {"C6": C6, **moment},
        _STAND_INS,
        reduced_mass_u=reduced_mass_u,
        statistics=statistics,
        lmax=lmax,
        hard_wall_bohr=hard_wall_bohr,
        short_range=short_range,
    )
    partners = AlignedPartners(**fields, most_dipole_D=np.inf if own is None else own.dipole_D)
    return AlignedDipoles.between(partners, params, l, ml)
