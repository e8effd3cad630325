"""A system on its grid, as the arrays that the kernels take."""

from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from jaxqdt.solver.far_zone import EMPTY
from jaxqdt.solver.grid.radial_grid import Domain
from jaxqdt.solver.grid.sampling import Sampled, inner_condition, sample, still_fits
from jaxqdt.solver.matching.mqdt import (
    Outside,
    OutsideOnSectors,
)
from jaxqdt.solver.propagation.equations import BLOCK, Channels, Edge, Point, Traits, Zone
from jaxqdt.solver.propagation.tail import SMALLEST_K, Tail
from jaxqdt.solver.propagation.verlet import CoupledSectors
from jaxqdt.support.arrays import AnyArray, namespace
from jaxqdt.systems.boundary import InnerBoundary
from jaxqdt.systems.system import System

_EXPANSION_FROM = 9  # channels; below this, products of matrices cost less
_BELOW_THRESHOLD = -1e-15  # kappa^2 of a channel that counts as open and not as rounding
_STEPS_A_COUPLED_SECTOR = 5  # a sector of the cross-check is as long as so many of Numerov's steps


class DiscretisedSystem:
    def __init__(self, domain: Domain, system: System) -> None:
        self.domain, self.system = domain, system
        self.grid, self.settings, self.hamiltonian = domain.grid, domain.settings, system.hamiltonian
        self.nodes, self.radii, self.size = domain.grid.nodes, domain.grid.radii, domain.size
        self.is_mqdt = domain.settings.method == "mqdt"
        self.expands_numerov_matrix = self.grid.has_weak_curves and self.size >= _EXPANSION_FROM

        hamiltonian, self._empty = self.hamiltonian, self.size - len(self.hamiltonian.l)
        matrices = hamiltonian.matrices(system.params)
        curves = np.flatnonzero(hamiltonian.is_diagonal & self.expands_numerov_matrix)
        self.channels = Channels(
            namespace(matrices).pad(matrices, ((0, 0), (0, self._empty), (0, self._empty))),
            np.pad(hamiltonian.l, (0, self._empty)),
            np.arange(self.size) == system.entrance,
            inner_condition(self.grid, system.params),
            Traits(tuple(curves.tolist()), hamiltonian.is_lossy, hamiltonian.has_decay),
        )
        self.sampled: Sampled = sample(self.grid, system.params)

    @cached_property
    def grid_fits(self) -> Bool[AnyArray, ""]:
        """Whether the parameters are still near those that the grid was made for."""
        hamiltonian = self.hamiltonian
        step2: AnyArray = 1.0
        if not self.is_mqdt:
            step2 = (np.resize(np.diff(self.nodes.r), len(self.nodes.samples))[:, None] / _STEPS_A_COUPLED_SECTOR) ** 2
        now, planned = self.sampled.nodes, sample(self.grid, self.domain.values).nodes
        # Where W does not supply the wall, a weaker r^-3 term needs no other grid.
        is_dipolar = np.isin(np.arange(now.shape[1]), hamiltonian.dipolar_terms)
        fits = still_fits(now, planned, step2, is_dipolar & (hamiltonian.boundary is not InnerBoundary.REPULSION))
        for t in hamiltonian.moving_terms:
            before = hamiltonian.matrices(self.domain.values)[t]
            change = self.channels.couplings[t, : len(before), : len(before)] - before
            size, change = (abs(matrix).sum(axis=1).max() for matrix in (before, change))
            fits &= still_fits(planned[:, t, None] * (size + change), planned[:, t, None] * size, step2)
        return fits

    def points(self, field: Float[AnyArray, "point"], energy: Float[AnyArray, "point"]) -> Point:
        asymptote = self.hamiltonian.asymptote(self.system.params, field)
        rotation, excess = asymptote.rotation, asymptote.thresholds - energy[:, None]
        if self.hamiltonian.has_decay:
            excess = excess - 0.5j * self.hamiltonian.decay_rates(self.system.params, field)
        kappa2 = 2 * self.system.mass * excess
        if extra := self._empty:
            xp, is_empty = namespace(rotation, kappa2), np.arange(self.size) >= self.size - extra
            rotation = xp.pad(rotation, ((0, 0), (0, extra), (0, extra))) + np.diag(is_empty)
            kappa2 = xp.pad(kappa2, ((0, 0), (0, extra)), constant_values=(2 * EMPTY / self.radii.r_max) ** 2)
        return Point(rotation, kappa2)

    def wavenumber(self, energy: AnyArray) -> AnyArray:
        xp = namespace(energy, self.system.mass)
        return xp.sqrt(xp.maximum(2 * self.system.mass * energy, SMALLEST_K**2))

    def is_lossless(self, field: AnyArray, energy: AnyArray) -> Bool[AnyArray, "point"]:
        """Whether no flux can leave by any channel but the entrance, or be absorbed."""
        is_closed = self.points(field, energy).kappa2.real > _BELOW_THRESHOLD
        return (is_closed | self.channels.entrance).all(axis=-1) & (not self.hamiltonian.is_lossy)

    def serves(self, field: AnyArray, energy: AnyArray) -> Bool[AnyArray, "point"]:
        """Whether the domain was made for these points and parameters."""
        (low, high), (lowest, highest) = self.domain.fields, self.domain.energies
        return (field >= low) & (field <= high) & (energy >= lowest) & (energy <= highest) & self.grid_fits

    @property
    def inner_zone(self) -> Zone:
        return self._zone(slice(BLOCK * self.nodes.inner_blocks + 3))

    @property
    def whole_grid(self) -> Outside:
        """From the wall to r_max, on a grid that was laid out for waves."""
        return self._outside(0)

    @property
    def tail(self) -> Tail:
        fade_from = np.float64(np.inf) if self.grid.sectors is None else self.grid.sectors.fade_from
        return Tail(
            self.grid.tail_r,
            self.sampled.tail,
            np.arange(self.grid.highest_order + 1),
            self.grid.tail_weights,
            fade_from,
        )

    @property
    def outside_on_sectors(self) -> OutsideOnSectors:
        sectors = self.grid.sectors
        assert sectors is not None
        radial = self.sampled.sectors.reshape(sectors.radial.shape)
        return OutsideOnSectors(self._outside(-5), sectors._replace(radial=radial), self.domain.dropping)

    def _zone(self, nodes: slice) -> Zone:
        spacing, r = self.nodes.spacing[nodes], self.nodes.r[nodes]
        return Zone(self.sampled.nodes[nodes], spacing**2, (spacing / r) ** 2, self.nodes.curvature[nodes])

    def _outside(self, first_node: int) -> Outside:
        return Outside(self._zone(slice(first_node, None)), Edge(self.nodes.spacing[-3], self.nodes.spacing_growth[-3]))

    def _coupled_sectors(self) -> CoupledSectors:
        width = np.diff(self.nodes.r)
        r = self.nodes.samples.reshape(-1, len(width))
        return CoupledSectors(width, r, self.sampled.nodes.reshape(*r.shape, -1))
