"""Laying out a trap around a collision, and finding its levels."""

import dataclasses
from functools import lru_cache

import numpy as np

from jaxqdt.errors import InputError
from jaxqdt.roots.conditions import energy_below
from jaxqdt.roots.controls import STENCIL, KappaControl
from jaxqdt.roots.found import StateDomain
from jaxqdt.roots.labels import level_labels
from jaxqdt.roots.level_search import BROADEST, INTERPOLANT_ERROR, LevelSearch
from jaxqdt.roots.search import Root, Search
from jaxqdt.solver.grid.radial_grid import Domain, Grid, Range
from jaxqdt.solver.preparation import solver_for
from jaxqdt.solver.settings import Settings
from jaxqdt.solver.solver import Solver
from jaxqdt.solver.tabulation import MOST_PROPAGATIONS, tabulated
from jaxqdt.solver.trap_solver import LOWEST_QUANTA, TrapSolver
from jaxqdt.support.units import MHZ
from jaxqdt.sweeps.branch_points import distinct, gaps
from jaxqdt.sweeps.trap_interpolant import trap_interpolant
from jaxqdt.systems.system import System
from jaxqdt.systems.trap import KHZ, Trapped, in_trap

# Energies in quanta of the trap.
_TOP = 12.25  # plus l. However strong the interaction, five levels lie between the threshold and this.
_CLEARANCE = 20.0  # from the highest level to the rim, over which its wave falls by more than ten e-folds
_HIGHEST_RIM = 200.0
_DEEPER = 12.0  # the factor in binding energy between the edges of pieces below the threshold
_SAME_THRESHOLD = 1e-17  # hartree
_BEYOND_RIM = 1.03  # r_max over the radius of the rim


def trap_for(
    system: System, settings: Settings, fields: np.ndarray, trap_kHz: float, depth: float = 0.0
) -> tuple[Trapped, Settings]:
    """The system in a trap that serves these fields, and the settings that give its grid the right radii."""
    free = solver_for(system, settings, (np.min(fields), np.max(fields)), (-depth, 0.0))
    quantum = KHZ * trap_kHz
    trapped = in_trap(system, trap_kHz, quantum * _rim(free, np.asarray(fields, float), quantum))
    r_match = settings.r_match_bohr or free.radii.r_match
    r_max = max(_BEYOND_RIM * trapped.hamiltonian.r_rim, 2 * free.radii.r_match, settings.r_max_bohr or 0.0)
    return trapped, dataclasses.replace(settings, r_match_bohr=r_match, r_max_bohr=r_max)


def _top(system: System) -> float:
    return _TOP + system.hamiltonian.l[system.entrance]


def _rim(free: Solver, fields: np.ndarray, quantum: float) -> float:
    """In quanta. A channel just below the entrance is held too, and one far below it leaves the trap."""
    top, thresholds = _top(free.system), gaps(free, fields) / quantum
    rim = top + _CLEARANCE
    for threshold in np.sort(thresholds[thresholds < -1])[::-1]:
        if threshold + rim > -_CLEARANCE:
            rim = top + _CLEARANCE * (1 + np.ceil(-threshold / _CLEARANCE))
        if rim > _HIGHEST_RIM:
            row, channel = np.argwhere(thresholds == threshold)[0]
            raise InputError(
                f"at {fields[row]:g} G the channel {free.hamiltonian.labels[channel]} lies only "
                f"{-threshold * quantum / MHZ:.3g} MHz below the entrance, so that its fate depends on the depth of "
                "the trap. Give fewer fields at a time, or leave that channel out with `keep`."
            )
    return float(rim)


class TrapSearch(LevelSearch):
    """`expected` is the number of fields that will be searched, which decides whether an interpolant pays."""

    stencil = 10 * STENCIL  # a fiftieth of a quantum

    def __init__(
        self, system: System, settings: Settings, fields: np.ndarray, trap_kHz: float, depth: float, expected: int
    ) -> None:
        trapped, trap_settings = trap_for(system, settings, fields, trap_kHz, depth)
        limits = float(fields.min()), float(fields.max())
        self.free = solver_for(system, settings, limits, (-depth, 0.0))
        self.quantum, self.rim = KHZ * trap_kHz, trapped.hamiltonian.rim
        self.top = self.quantum * _top(system)

        domain = self._faded(solver_for(trapped, trap_settings, limits, (-depth - self.rim, 0.0)).domain)
        thresholds = gaps(self.free, fields)
        held = np.flatnonzero(((thresholds < self.top) & (thresholds > -self.rim)).any(axis=0))
        super().__init__(tabulated(TrapSolver(domain, trapped, held), MOST_PROPAGATIONS), depth)

        # An interpolant cannot follow a threshold, nor count levels to tell those of many channels apart.
        is_near = (thresholds.min(axis=0) < self.rim) & (thresholds.max(axis=0) > -depth - self.rim)
        is_steady = (np.abs(thresholds[:, is_near]) < _SAME_THRESHOLD).all()
        if settings.fast and limits[0] < limits[1] and len(held) <= 2 and is_steady:
            edges = np.array(self._search(thresholds[0]).edges)
            self.series = trap_interpolant(self.solver, edges, INTERPOLANT_ERROR * settings.accuracy, expected)

    def _faded(self, domain: Domain) -> Domain:
        return dataclasses.replace(domain, grid=_with_fade(domain.grid, self.free.radii.length_scale))

    @property
    def window(self) -> Range:
        return -self.depth, self.top

    def searches(self, control: KappaControl) -> list[Search]:
        return [self._search(thresholds) for thresholds in gaps(self.solver, control.held)]

    def levels_among(self, roots: list[Root], scale: float) -> list[Root]:
        # The normalisation has a slight kink where it becomes constant, which a stencil should not reach across.
        kink, least = self.kappa_at(LOWEST_QUANTA * self.quantum), STENCIL * scale / 2
        roots = [root._replace(reach=min(root.reach, max(abs(root.position - kink), least))) for root in roots]
        return list(filter(self._is_sharp, roots))

    def _search(self, thresholds: np.ndarray) -> Search:
        """The pieces grow geometrically below the threshold, as the spacing of molecular levels does."""
        lowest = LOWEST_QUANTA * self.quantum
        count = max(1, int(np.ceil(np.log(self.depth / -lowest) / np.log(_DEEPER))))
        held = thresholds[
            (thresholds + lowest < self.top) & (thresholds > -self.rim) & (abs(thresholds) > _SAME_THRESHOLD)
        ]
        edges = np.concatenate([[self.top, self.top / 2], np.geomspace(lowest, -self.depth, count + 1), held + lowest])
        edges = distinct(self.kappa_at(edges[edges >= -self.depth * (1 + 1e-9)]))
        opening = distinct(self.kappa_at(thresholds[thresholds < -_SAME_THRESHOLD] + self.rim))
        return Search(float(self.kappa_at(self.top)), float(self.kappa_at(-self.depth)), list(edges), opening)

    def _is_sharp(self, root: Root) -> bool:
        """Narrower than a quantum, or narrow enough to count as a level of the free molecule."""
        energy, mass = energy_below(self.solver, root.position) + self.rim, self.solver.hamiltonian.mass
        free_kappa = np.sqrt(2 * mass * max(-energy.real, 0.0))
        free_scale = KappaControl.on(self.free, np.zeros(0)).scale
        return abs(energy.imag) <= max(self.quantum, free_kappa * BROADEST * free_scale / mass)

    def state_domain(self, count: int, fields: Range, energies: Range) -> StateDomain:
        found = super().state_domain(count, fields, energies)
        return dataclasses.replace(found, domain=self._faded(found.domain))

    def labels(self, field: np.ndarray, energy: np.ndarray, norms: np.ndarray) -> tuple[str, ...]:
        """A level of the trap is named by its radial quantum number, and a molecule as it is in free space."""
        energy, channel = energy + self.rim, norms.argmax(axis=1)
        above = (energy - gaps(self.free, field)[np.arange(len(field)), channel]) / self.quantum
        n = np.round((above - self.free.hamiltonian.l[channel] - 1.5) / 2).astype(int)
        return tuple(
            label if rung < 0 else f"{label.rpartition(' n=')[0]} trap n={rung}"
            for label, rung in zip(level_labels(self.free, field, energy, norms), n, strict=True)
        )


@lru_cache(maxsize=64)
def _with_fade(grid: Grid, free_range: float) -> Grid:
    """The coupling to fast exit waves fades beyond the range of the atoms' own potential, and not that of the trap."""
    if grid.sectors is None:
        return grid
    fade_from = np.float64(max(free_range, grid.radii.r_match))
    return dataclasses.replace(grid, sectors=grid.sectors._replace(fade_from=fade_from))
