"""Rates summed over the entrance waves of several blocks of channels, from each block's T matrix.

With i and j among the entrance state's waves, f among the other channels and g = 2 for identical partners, the elastic
and inelastic rates are g pi / (mu k) times the sums of |T_ji|^2 and |T_fi|^2, and the loss is that times the sum of the
absorbed fluxes. These are averages over the direction of incidence.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxqdt.observables.requests import LEAST_ENERGY_UK, describe, extent
from jaxqdt.observables.scattering import cross_section, speed
from jaxqdt.solver.energy_bands import Band, energy_bands, joined
from jaxqdt.solver.grid.radial_grid import Range
from jaxqdt.solver.matching.response import Transitions
from jaxqdt.solver.preparation import solver_for, solver_for_block
from jaxqdt.solver.settings import Settings
from jaxqdt.support.arrays import AnyArray, concatenate, constant, fused, namespace, not_negative, squared_modulus
from jaxqdt.support.progress import stage
from jaxqdt.support.tracing import is_hidden, is_staging, is_traced, untraced
from jaxqdt.support.units import MICROKELVIN
from jaxqdt.sweeps import maxwell
from jaxqdt.systems.dipolar import MOMENTS, Dipoles
from jaxqdt.systems.hamiltonian import Hamiltonian
from jaxqdt.systems.system import System

Blocks = Mapping[Hamiltonian, int]  # and how many each stands for

# Blocks are padded to these sizes, so that they share compiled code. Many points repay the compiling of more sizes.
_FEW_SIZES, _MANY_SIZES, _MANY_POINTS = (8, 12, 19, 32, 48, 64), (8, 12, 19, 26, 32, 40, 48, 56, 64), 100
_POINTS_AT_ONCE = 32
_THERMAL_FLOOR = 1e-4  # of kT; it stands for the threshold, and has a millionth of the distribution below it


class Request(NamedTuple):
    """Rows, each of a field and a set of parameters, at every energy or temperature. Those are in hartree."""

    system: Any  # its swept parameters are shaped (row,)
    field: Float[AnyArray, "row"]
    energy: Float[AnyArray, "energy"]
    is_thermal: bool
    settings: Settings
    fields: Range  # that the grid must cover
    energies: Range  # likewise, or the temperatures
    planned: System | None = None  # for whose parameters the grid is made, if not for each row's own

    @property
    def numbers(self) -> tuple[System, AnyArray, AnyArray]:
        return self.system, self.field, self.energy

    @property
    def is_fixed(self) -> bool:
        """Whether results cannot be read, as under jit and vmap, so that nothing can be refined."""
        return is_hidden(self.numbers) or is_staging()

    def without_derivatives(self) -> "Request":
        system, field, energy = untraced(self.numbers)
        return self._replace(system=system, field=field, energy=energy)

    def of_rows(self, rows: Int[np.ndarray, "row"]) -> "Request":
        swept = {name: values[rows] for name, values in self.system.swept.items()}
        return self._replace(system=self.system.with_params(self.system.params | swept), field=self.field[rows])


class Totals(NamedTuple):
    rates: Float[AnyArray, "row energy 3"]  # elastic, inelastic and absorbed, in cm^3 / s
    ok: Bool[AnyArray, "row energy"]
    tan_delta: Complex[AnyArray, "row energy"] | None  # of the first block's entrance, unless the rates are thermal


class WaveSum:
    """One grid serves all the blocks. It is made for `widest`, which has the highest wave and the deepest potential."""

    def __init__(self, blocks: Blocks, widest: Hamiltonian, request: Request) -> None:
        self.blocks, self.widest, self.request = blocks, widest, request
        self._bare = request.without_derivatives()
        self.about: tuple = ()
        low, high = request.energies
        self._floor = max(_THERMAL_FLOOR * low, LEAST_ENERGY_UK * MICROKELVIN)
        self._energies = (self._floor, (1 + 1e-9) * maxwell.HIGHEST * high) if request.is_thermal else (low, high)
        self._temperature = low * request.is_thermal

    def totals(self) -> Totals:
        request, rows = self.request, len(self.request.field)
        if request.is_thermal:
            return Totals(*self._thermal(), None)
        if len(bands := self._bands()) > 1:
            return joined([self._in_band(band) for band in bands], bands)
        row, column = np.divmod(np.arange(rows * len(request.energy)), len(request.energy))
        rates, tan_delta = self._at(row, request.energy[column])
        return Totals(rates.values.reshape(rows, -1, 3), rates.ok.reshape(rows, -1), tan_delta.reshape(rows, -1))

    def _bands(self) -> list[Band]:
        """A plan keeps its one grid."""
        bare = self._bare
        if bare.planned or self.request.is_fixed:
            return []
        return energy_bands(self._planned(0), bare.settings, bare.fields, bare.energy)

    def _in_band(self, band: Band) -> Totals:
        energy = self.request.energy[band]
        summed = WaveSum(
            self.blocks, self.widest, self.request._replace(energy=energy, energies=extent(energy, (0, 0)))
        )
        totals = summed.totals()
        self.about = summed.about
        return totals

    def _thermal(self) -> tuple[AnyArray, AnyArray]:
        request, is_final = self.request, self.request.is_fixed
        panels = maxwell.first_panels(len(request.field), *request.energies, is_final=is_final)
        if not is_final:
            bare = WaveSum(self.blocks, self.widest, self._bare)
            panels, rates = maxwell.refined(bare._at_nodes, panels, bare.request.energy)
            self.about = bare.about
        if is_final or is_traced(request.system, request.field):
            rates = self._at_nodes(*panels.points())
        return maxwell.averaged(panels, rates, request.energy)

    def _at_nodes(self, row: Int[np.ndarray, "point"], energy: Float[np.ndarray, "point"]) -> maxwell.Rates:
        return self._at(row, np.maximum(energy, self._floor))[0]

    def _at(self, row: Int[np.ndarray, "point"], energy: AnyArray) -> tuple[maxwell.Rates, Complex[AnyArray, "point"]]:
        chunks = [
            together[start : start + _POINTS_AT_ONCE]
            for together in self._sharing_a_potential(row)
            for start in range(0, len(together), _POINTS_AT_ONCE)
        ]
        sizes = _padded_sizes([len(block.l) for block in self.blocks], len(row))
        with stage("solving blocks", len(row) * len(self.blocks), logged=len(row) >= _MANY_POINTS) as advance:
            parts = [self._chunk(row[chunk], energy[chunk], sizes, advance) for chunk in chunks]
        rates, tan_delta = concatenate(parts)
        if len(chunks) == 1:
            return rates, tan_delta
        order = np.argsort(np.concatenate(chunks))
        return maxwell.Rates(*(part[order] for part in rates)), tan_delta[order]

    def _sharing_a_potential(self, row: Int[np.ndarray, "point"]) -> list[np.ndarray]:
        """The points that have one grid and one W. Their thresholds may differ, as they do from field to field."""
        request = self.request
        if not request.system.swept:
            return [np.arange(len(row))]
        names = _shaping_potential(request.system)
        if is_traced([request.system.params[name] for name in names]):  # equal numbers have derivatives of their own
            group = row
        else:
            keys = [
                (self._planned(number).planning_values(), *(self._bare.system.params[name][number] for name in names))
                for number in range(len(request.field))
            ]
            numbers = {key: number for number, key in enumerate(keys)}
            group = np.array([numbers[key] for key in keys])[row]
        order = np.argsort(group, kind="stable")
        return np.split(order, 1 + np.flatnonzero(np.diff(group[order])))

    def _planned(self, row: int) -> System:
        """The system that a row's grid is made for. That of the largest dipole serves every weaker one."""
        system = self.request.planned or self._bare.system
        moments = MOMENTS if isinstance(system, Dipoles) else ()
        values = {name: swept.max() if name in moments else swept[row] for name, swept in system.swept.items()}
        return system.of(self.widest, system.params | values)

    def _chunk(
        self, row: Int[np.ndarray, "point"], energy: AnyArray, sizes: list[int], advance: Callable[[int], None]
    ) -> tuple[maxwell.Rates, Complex[AnyArray, "point"]]:
        points = self.request.of_rows(row)
        system = points.system
        params = system.params | {name: system.params[name][0] for name in _shaping_potential(system)}
        ranges = points.fields, self._energies
        solver = solver_for(self._planned(row[0]), points.settings, *ranges, temperature=self._temperature)
        self.about, found = describe(solver), []
        for (block, weight), size in zip(self.blocks.items(), sizes, strict=True):
            own = solver_for_block(solver, system.of(block, params), size)
            transitions, states = own.transitions(points.field, energy), block.internal_state
            is_entrance = np.pad(states == states[block.entrance], (0, size - len(states)))
            found.append(_probabilities(transitions, is_entrance, weight, block.entrance))
            advance(len(points.field))
        is_served = own.serves(points.field, energy)
        return _rates(
            found, is_served, own.wavenumber(energy), system.mass, self.widest.identical, max(self.blocks.values())
        )


def _padded_sizes(sizes: list[int], points: int) -> list[int]:
    """For a few points: the largest block's size and, if that is costly, the one below it."""
    ladder: tuple[int, ...] = _MANY_SIZES if points >= _MANY_POINTS else _FEW_SIZES
    if points < _MANY_POINTS:
        top = int(np.searchsorted(ladder, max(sizes)))
        ladder = ladder[top - (max(sizes) > ladder[2]) :]
    return [next((padded for padded in ladder if padded >= size), size) for size in sizes]


def _shaping_potential(system: System) -> list[str]:
    return [name for name in system.swept if name not in getattr(system.hamiltonian, "threshold_parameters", ())]


class _Block(NamedTuple):
    probabilities: Float[AnyArray, "point 3"]
    jost: Complex[AnyArray, "point"]
    resolved: Bool[AnyArray, "point"]
    entrance_t: Complex[AnyArray, "point"]


@fused()
def _probabilities(found: Transitions, is_entrance: Bool[AnyArray, "channel"], weight: int, entrance: int) -> _Block:
    xp = namespace(found)
    outflow = squared_modulus(xp.where(is_entrance, found.t, 0)).sum(axis=-1)
    kinds = outflow * is_entrance, outflow * ~is_entrance, xp.where(is_entrance, not_negative(found.absorbed), 0)
    summed = weight * xp.stack([kind.sum(axis=-1) for kind in kinds], axis=-1)
    return _Block(summed, constant(found.jost), found.resolved, found.t[:, entrance, entrance])


@fused(4, 5)
def _rates(
    blocks: list[_Block], is_served: AnyArray, k: AnyArray, mass: AnyArray, identical: bool, weight: int
) -> tuple[maxwell.Rates, Complex[AnyArray, "point"]]:
    xp, unit = namespace(blocks, k), cross_section(1.0, k, identical) * speed(k, mass)
    values = unit[:, None] * sum(block.probabilities for block in blocks)
    ok = is_served & xp.stack([block.resolved for block in blocks]).all(axis=0) & xp.isfinite(values).all(axis=-1)
    jost, t = xp.stack([block.jost for block in blocks], axis=-1), blocks[0].entrance_t
    return maxwell.Rates(values, 4 * weight * unit, jost, ok), 1j * t / (2 - t)
