"""Two polar molecules that blue-detuned microwaves keep apart.

A molecule has the states g (n = 0) and e_m (n = 1). In the rotating frame the microwaves couple g to
e_xi = cos(xi) e_+1 + sin(xi) e_-1, which gives the dressed states + and -, and leave e_0 and the orthogonal e_x dark:

    h = -Delta sum_m |e_m><e_m| + Omega / 2 (|e_xi><g| + |g><e_xi|).

Seven symmetric states of the pair couple to the entrance, ++. The dipoles act only among the states (g e_m), whatever
the microwaves are. So the fixed basis is bare, and the microwaves only turn it into the dressed one, in closed form.
"""

import dataclasses
import warnings
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Float, Int

from jaxqdt import angular
from jaxqdt.errors import AccuracyWarning, InputError
from jaxqdt.support.arrays import AnyArray, namespace
from jaxqdt.support.inputs import as_real
from jaxqdt.support.tracing import is_hidden, is_traced, known_value
from jaxqdt.support.units import MHZ
from jaxqdt.systems.boundary import ShortRange
from jaxqdt.systems.dipolar import SPAN, Channel, Dipoles, Harmonic, Partners, next_rung, read_partners
from jaxqdt.systems.hamiltonian import Parameters
from jaxqdt.systems.polar_molecules import polar_molecule

# The bare states, in the order of the dressed ones: (g g), (g e_0), (g e_-1), (g e_+1), (e_xi e_0), (e_xi e_x) and
# (e_xi e_xi). With circular light, a state and its namesake pass the same angular momentum on to the orbit.
_DRESSED = ("++", "+0", "+x", "+-", "-0", "-x", "--")
_GIVEN_TO_ORBIT = (0, 1, 2, 0, 1, 2, 0)
_EXCITED_PROJECTION = {1: 0, 2: -1, 3: 1}  # of the bare states (g e_m)

_ELLIPTICITY = "ellipticity_deg"
_MOST_MHZ = 1e3  # rotational constants are no larger, so that four states would not do
_LEAST_MHZ = 1e-2
_STAND_INS = {"rabi_MHz": 12.0, "detuning_MHz": 0.0, _ELLIPTICITY: 10.0}
_HIDDEN_ROOM = 2.0  # a factor on either side of the planned splitting, for microwaves that jit or vmap hides
_SPLITTING_RUNG = 2.0
_LEAST_SAFE_LMAX = 6


@dataclass(frozen=True)
class ShieldedPartners(Partners):
    """Circular light conserves the projection of the whole angular momentum, and elliptical light only its parity."""

    states: ClassVar[tuple[str, ...]] = _DRESSED
    accuracy: ClassVar[float] = 1e-3  # three times quicker than 1e-6, with errors well under those of the basis
    first_lmax: ClassVar[int] = _LEAST_SAFE_LMAX

    @property
    def is_elliptical(self) -> bool:
        return _ELLIPTICITY in dict(self.planned)

    def channels(self, lmax: int, parity: int, ml: int) -> list[Channel]:
        return [
            Channel(state, l, m)
            for l, m in angular.partial_waves(lmax, parity=parity)
            for state, given in enumerate(_GIVEN_TO_ORBIT)
            if self.same_block(m - given) == self.same_block(ml)
        ]

    def dipolar_matrix(self, state: Int[np.ndarray, "basis"], harmonic: Harmonic) -> Float[np.ndarray, "basis basis"]:
        """(delta_m'm - 3 C*_1m' C_1m) / 3 between (g e_m) and (g e_m'), as a harmonic of rank 2."""
        matrix = np.zeros((len(state), len(state)))
        for row, m_out in _EXCITED_PROJECTION.items():
            for column, m in _EXCITED_PROJECTION.items():
                weight = -((-1) ** m_out) * np.sqrt(2 / 3) * angular.clebsch_gordan(1, -m_out, 1, m, 2, m - m_out)
                matrix += weight * harmonic(m - m_out) * np.outer(state == row, state == column)
        return matrix

    def same_block(self, ml: int) -> int:
        return ml % 2 if self.is_elliptical else ml

    def dressing(self, params: Parameters) -> tuple[Float[AnyArray, "state state"], Float[AnyArray, "state"]]:
        """With |+> = u g + w e_xi and |-> = -w g + u e_xi."""
        if _ELLIPTICITY in params and not self.is_elliptical:
            raise InputError("this plan is for circular light. Plan for a system that has some ellipticity.")
        xp = namespace(params)
        rabi, detuning, xi = xp.broadcast_arrays(
            MHZ * params["rabi_MHz"], MHZ * params["detuning_MHz"], np.pi / 180 * params.get(_ELLIPTICITY, 0.0)
        )
        splitting, mixing = xp.hypot(rabi, detuning), xp.arctan2(rabi, detuning) / 2
        u, w, cos, sin, zero = xp.cos(mixing), xp.sin(mixing), xp.cos(xi), xp.sin(xi), 0 * xi
        both, either = np.sqrt(2) * u * w, u**2 - w**2
        in_bare_states = [
            [u**2, zero, both * sin, both * cos, zero, zero, w**2],  # ++
            [zero, u, zero, zero, w, zero, zero],  # +0
            [zero, zero, u * cos, -u * sin, zero, w, zero],  # +x
            [-both, zero, either * sin, either * cos, zero, zero, both],  # +-
            [zero, -w, zero, zero, u, zero, zero],  # -0
            [zero, zero, -w * cos, w * sin, zero, u, zero],  # -x
            [w**2, zero, -both * sin, -both * cos, zero, zero, u**2],  # --
        ]
        dark, minus = -(splitting + detuning) / 2, -splitting  # one molecule's energies, from that of +
        energies = [zero, dark, dark, minus, minus + dark, minus + dark, 2 * minus]
        return xp.stack([xp.stack(state, axis=-1) for state in in_bare_states], axis=-1), xp.stack(energies, axis=-1)

    def aligned_share(self, params: Parameters) -> AnyArray:
        xp, rabi, xi = namespace(params), params["rabi_MHz"], np.pi / 180 * params.get(_ELLIPTICITY, 0.0)
        return rabi**2 / (rabi**2 + params["detuning_MHz"] ** 2) / 12 * xp.sqrt(1 + 3 * xp.sin(2 * xi) ** 2)

    def grid_values(self, params: Parameters) -> dict[str, float]:
        """The splitting sets the fastest exit wave. The dipoles are strongest on resonance."""
        values = super().grid_values(params)
        controls = [known_value(params[name]) for name in ("rabi_MHz", "detuning_MHz")]
        rabi, detuning = (0.0 if known is None else known for known in controls)
        splitting = np.hypot(rabi, detuning).max()
        if any(known is None for known in controls):
            splitting = max(splitting, values["rabi_MHz"])
        return values | {"rabi_MHz": next_rung(splitting, _SPLITTING_RUNG)}


class ShieldedMolecules(Dipoles):
    """Make one with `shielded_molecules`."""

    def replace(self, **values: AnyArray) -> Self:
        """A copy with other parameter values. Ellipticity that is new takes the larger basis that it needs."""
        partners = self.partners
        if _ELLIPTICITY not in values or partners.is_elliptical:
            return super().replace(**values)
        ellipticity = _unless_circular(values.pop(_ELLIPTICITY))
        circular = super().replace(**values)
        if not ellipticity:
            return circular
        partners = dataclasses.replace(partners, planned=(*partners.planned, (_ELLIPTICITY, _STAND_INS[_ELLIPTICITY])))
        return self.between(partners, circular.params | ellipticity, *self._hamiltonian.channels[self.entrance][1:])

    def check_values(self) -> None:
        super().check_values()
        rabi, detuning = (known_value(self.params[name]) for name in ("rabi_MHz", "detuning_MHz"))
        if detuning is not None and detuning.min() < 0:
            raise InputError(
                f"detuning_MHz is {detuning.min():g}, a red detuning, which does not shield. Give 0 or more: the "
                "microwaves' frequency less that of the rotation."
            )
        for name in ("rabi_MHz", "detuning_MHz"):
            as_real(self.params[name], name, least=0, most=_MOST_MHZ)
        if rabi is not None and detuning is not None and np.hypot(rabi, detuning).min() < _LEAST_MHZ:
            raise InputError(
                f"rabi_MHz and detuning_MHz are both under {_LEAST_MHZ:g}, so that there are no dressed states to "
                "speak of. Raise one of them."
            )
        as_real(self.params.get(_ELLIPTICITY, 0.0), _ELLIPTICITY, least=-45, most=45)

    def planning_values(self) -> tuple[tuple[str, float], ...]:
        values = dict(super().planning_values())
        if is_hidden(self.params["rabi_MHz"], self.params["detuning_MHz"]):
            values |= {"rabi_MHz": _HIDDEN_ROOM * values["rabi_MHz"], SPAN: _HIDDEN_ROOM**2}
        return tuple(values.items())

    def _settable(self) -> list[str]:
        return [*super()._settable(), _ELLIPTICITY]


def _unless_circular(ellipticity_deg: AnyArray) -> dict[str, AnyArray]:
    angle = as_real(ellipticity_deg, _ELLIPTICITY)[()]
    return {_ELLIPTICITY: angle} if is_traced(angle) or angle.ndim or angle else {}


def shielded_molecules(
    molecule: str | None = None,
    *,
    rabi_MHz: AnyArray,
    detuning_MHz: AnyArray = 0.0,
    ellipticity_deg: AnyArray = 0.0,
    lmax: int | None = None,
    dipole_D: AnyArray = None,
    C6: AnyArray = None,
    reduced_mass_u: float | None = None,
    statistics: str | None = None,
    short_range: ShortRange | None = None,
    l: int | None = None,
    ml: int = 0,
) -> ShieldedMolecules:
    """Two polar molecules in the upper dressed state of microwaves that drive n = 0 to n = 1.

    Args:
        molecule: A built-in one such as "Na23Cs133", which supplies the constants that are not given.
        rabi_MHz, detuning_MHz: Omega / 2 pi and Delta / 2 pi. A positive detuning is blue.
        ellipticity_deg: xi, from 0 for circular light to +-45 for linear. Any but 0 makes the blocks five times larger.
        lmax: The highest partial wave. Without it `total_rates` raises the basis until the rates have converged, and
            other functions take 13, or with ellipticity the most that fits.
        dipole_D: The moment in the molecule's own frame.
        C6: In atomic units, and the same in every state.
        statistics: "bosons" or "fermions" for identical molecules in one state, or "distinguishable".
        short_range: By default all that reaches short range is lost.
        l, ml: The entrance wave of `scatter` and `bound_levels`, by default the lowest. `total_rates` sums them all.

    The microwaves' numbers, the dipole, C6, y and s are `params`, and may be arrays. `field_G` has no effect.

    >>> shielded_molecules("Na23Cs133", rabi_MHz=10, detuning_MHz=10, lmax=8)
    ShieldedMolecules(Na23Cs133, bosons, ++ l=0 ml=0, lmax 8, 31 channels)
    """
    microwaves = {"rabi_MHz": rabi_MHz, "detuning_MHz": detuning_MHz, **_unless_circular(ellipticity_deg)}
    fields, params = read_partners(
        None if molecule is None else polar_molecule(molecule),
        {**microwaves, "dipole_D": dipole_D, "C6": C6},
        _STAND_INS,
        reduced_mass_u=reduced_mass_u,
        statistics=statistics,
        lmax=lmax,
        hard_wall_bohr=None,
        short_range=short_range,
    )
    system = ShieldedMolecules.between(ShieldedPartners(**fields), params, l, ml)
    if lmax is not None and lmax < _LEAST_SAFE_LMAX:
        warnings.warn(
            f"a basis with lmax = {lmax} has not converged: it opens a false hole in the shield, which can raise the "
            "loss ten thousand times. Give lmax >= 7, or leave it out.",
            AccuracyWarning,
            stacklevel=2,
        )
    return system
