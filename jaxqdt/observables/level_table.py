"""What is reported of levels and of their avoided crossings."""

from typing import Any

import numpy as np

from jaxqdt.errors import InputError
from jaxqdt.observables.requests import describe
from jaxqdt.observables.result import Result, static
from jaxqdt.roots.character import Crossing
from jaxqdt.roots.conditions import energy_below
from jaxqdt.roots.level_search import LevelSearch
from jaxqdt.roots.states import States
from jaxqdt.support.arrays import AnyArray, namespace
from jaxqdt.support.flagging import blanked
from jaxqdt.support.inputs import as_real
from jaxqdt.support.tracing import known_value
from jaxqdt.support.units import MHZ
from jaxqdt.systems.alkali import AlkaliHamiltonian
from jaxqdt.systems.system import System


class Crossings(Result):
    """One entry for each place where a level changes its character.

    That is where two neighbouring levels come closest. If one of them has passed the threshold, or lies deeper than
    was searched, it is where the other's dominant channel changes.

    Attributes:
        energy_MHz: Midway between the two levels, or that of the one.
        gap_MHz: Twice their coupling, which is their least splitting. NaN if it is too small to be resolved, or if it
            cannot be told from one level.
        lower, upper: Their names, as in `Levels.level`. A partner that is not among the levels is 0.
        delta_mu_MHz_per_G: The difference of the slopes that they would have without their coupling. NaN where the
            curves are not those of two levels alone.
    """

    field_G: AnyArray
    energy_MHz: AnyArray
    gap_MHz: AnyArray
    lower: AnyArray
    upper: AnyArray
    about: tuple[tuple[str, Any], ...] = static()
    delta_mu_MHz_per_G: AnyArray = None

    def p_follow(self, ramp_G_per_ms: AnyArray) -> AnyArray:
        """The Landau-Zener chance that a linear ramp follows its level through each crossing, and does not jump.

        It is 1 - exp(-pi^2 gap^2 / |delta_mu dB/dt|), shaped (*ramp, crossing). Each crossing is taken to be alone.
        """
        ramp = as_real(ramp_G_per_ms, "ramp_G_per_ms")
        if (known := known_value(ramp)) is not None and not known.all():
            raise InputError("the ramp's speed is 0. Give one that moves the field, such as 1 G/ms.")
        sweep_MHz_per_us = self.delta_mu_MHz_per_G * 1e-3 * abs(ramp)[..., None]
        return -namespace(ramp, self).expm1(-((np.pi * self.gap_MHz) ** 2) / sweep_MHz_per_us)

    def __len__(self) -> int:
        return len(self.field_G)


class Levels(Result):
    """One entry for each level at each field, deepest first.

    Attributes:
        energy_MHz: From the threshold of the free atoms in the entrance channel.
        closed_fraction: The probability outside the entrance channel.
        moment_MHz_per_G: dE/dB against the entrance threshold: the atoms' magnetic moment less the molecule's.
        width_MHz: The decay width, where a lower channel is open. Otherwise NaN.
        label: The dominant channel, and the level counted down from its threshold, or up from the bottom of a trap.
        r_bohr, weights_bohr, wavefunctions: If asked for: radii, their quadrature weights, and the normalised
            components (level, r, channel).
        sigma_MHz: The uncertainty of the energy that the potential leaves.
        ok: False for an entry of a plan that holds no level, or whose level could not be followed.
        level: A number that names one level at every field, through its avoided crossings. It counts all levels from
            the deepest. Where levels decay it counts those that were found, and is 0 if the fields are hidden.
        singlet_fraction: The probability that the electron spins form a singlet. NaN for a `Model`.
        shift_MHz: In a trap, the energy less that of the nearest level of atoms that do not interact.
        crossings: If asked for.
    """

    field_G: AnyArray
    energy_MHz: AnyArray
    closed_fraction: AnyArray
    moment_MHz_per_G: AnyArray
    width_MHz: AnyArray
    label: tuple[str, ...] = static()
    about: tuple[tuple[str, Any], ...] = static()
    r_bohr: AnyArray = None
    weights_bohr: AnyArray = None
    wavefunctions: AnyArray = None
    sigma_MHz: AnyArray = None
    ok: AnyArray = None
    level: AnyArray = None
    singlet_fraction: AnyArray = None
    shift_MHz: AnyArray = None
    crossings: Crossings | None = None
    _hidden = ("r_bohr", "weights_bohr", "wavefunctions", "ok", "crossings")

    def __len__(self) -> int:
        return len(self.label)


def _about(search: LevelSearch) -> tuple[tuple[str, Any], ...]:
    return (*describe(search.solver), ("depth_MHz", float(f"{search.depth / MHZ:.12g}")))


def crossing_table(search: LevelSearch, found: list[Crossing]) -> Crossings:
    field, energy, gap, lower, upper, delta_mu = np.reshape(found, (-1, len(Crossing._fields))).T
    names = lower.astype(int), upper.astype(int)
    return Crossings(field, energy / MHZ, gap / MHZ, *names, _about(search), delta_mu / MHZ)


def no_levels(search: LevelSearch) -> Levels:
    empty = np.zeros(0)
    added = {"sigma_MHz": empty, "ok": empty > 0, "level": empty.astype(int), "singlet_fraction": empty}
    return Levels(*[empty] * 5, (), _about(search), **added, shift_MHz=empty if search.rim else None)  # type: ignore


def level_table(
    search: LevelSearch,
    system: System,
    field: AnyArray,
    kappa: AnyArray,
    states: States,
    ok: AnyArray,
    labels: tuple[str, ...],
    sigma: AnyArray,
    names: AnyArray,
) -> Levels:
    """`system` is the one that was searched, with its present parameters."""
    solver, xp = search.solver, namespace(kappa)
    energy, decays = energy_below(solver, kappa) + search.rim, kappa.imag != 0
    shares = states.norms / (total := states.norms.sum(axis=1))[:, None]
    columns = {
        "energy_MHz": energy.real / MHZ,
        "closed_fraction": (shares * ~solver.channels.entrance).sum(axis=1),
        "moment_MHz_per_G": states.zeeman.sum(axis=(1, 2)) / total / MHZ,
        "width_MHz": xp.where(decays, 2 * abs(xp.where(decays, energy.imag, 1.0)), np.nan) / MHZ,
        "sigma_MHz": sigma / MHZ,
        "singlet_fraction": np.full(len(labels), np.nan),
    }
    if isinstance(getattr(system.hamiltonian, "free", system.hamiltonian), AlkaliHamiltonian):
        rotation = solver.points(field, np.zeros(len(labels))).rotation
        singlet = rotation.swapaxes(1, 2) @ solver.channels.couplings[0] @ rotation
        columns["singlet_fraction"] = (states.overlap * singlet).sum(axis=(1, 2)) / total
    if search.rim:
        columns["shift_MHz"] = _interaction_shift(system, field, energy.real, shares) / MHZ
    columns = {name: blanked(column, ok) for name, column in columns.items()}
    return Levels(field_G=field, label=labels, about=_about(search), ok=ok, level=names, **columns)


def _interaction_shift(system: System, field: AnyArray, energy: AnyArray, shares: AnyArray) -> AnyArray:
    """From the ladder (2n + l + 3/2) hbar omega of the entrance, unless the level lies on that of another channel."""
    trap, xp = system.hamiltonian, namespace(system, field, energy)
    quantum = trap.quantum(system.params)
    above = (energy[:, None] - trap.asymptote(system.params, field).thresholds) / quantum - trap.l - 1.5
    is_own = (shares[:, : len(trap.l)] > 0.5) & (above > -1)
    is_own |= ~is_own.any(axis=1, keepdims=True) & (np.arange(len(trap.l)) == trap.entrance)
    above = (above * is_own).sum(axis=1)
    return quantum * (above - 2 * xp.maximum(xp.round(above / 2), 0))
