"""Everything that planning has decided about the propagation. It holds plain numbers only."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxqdt.interpolation.axis import Axis
from jaxqdt.solver.grid.core import Core
from jaxqdt.solver.propagation.dropping import DroppedChannels
from jaxqdt.solver.propagation.green import STEPS, Sectors
from jaxqdt.solver.settings import Settings
from jaxqdt.systems.hamiltonian import Hamiltonian

Range = tuple[float, float]


class Radii(NamedTuple):
    r_min: float
    r_match: float
    r_max: float
    length_scale: float  # the range of the potential: (2 mu C6)^(1/4) for an r^-6 tail


@dataclass(frozen=True, eq=False)
class Grid:
    """The radii at which the potential is needed. Similar requests share one."""

    hamiltonian: Hamiltonian
    radii: Radii
    nodes: Any  # Numerov's nodes, or the sectors of the cross-check
    sectors: Sectors | None  # with these, Numerov's grid ends at r_m. Their `radial` is that of the plan.
    tail_r: np.ndarray
    tail_weights: np.ndarray
    highest_order: int  # of the free waves' recurrences
    green: bool  # whether the Green's function puts back the coupling beyond r_m
    is_coupled_outside: bool
    wavenumber_at_match: float
    fastest_wavenumber: float
    core: Core | None  # for a `ShortRange` boundary
    has_weak_curves: bool  # Numerov's matrix may be expanded in the coupling of the curves
    has_strong_tail: bool  # beyond r_max, the entrance feels the couplings among its other waves too

    @property
    def steps(self) -> int:
        on_grid = len(self.nodes.r) - (3 if hasattr(self.nodes, "spacing") else 1)
        return on_grid + (0 if self.sectors is None else STEPS * len(self.sectors.width))


@dataclass(frozen=True, eq=False)
class Domain:
    """A grid for a range of fields in gauss, and of energies in hartree from the entrance threshold."""

    grid: Grid
    settings: Settings
    fields: Range
    energies: Range
    grid_ranges: tuple[Range, Range]  # for which the grid was made, together with these Hamiltonians
    companions: tuple[Hamiltonian, ...]
    values: dict[str, float]  # of the parameters for which the grid was made
    size: int  # the number of channels, counting empty ones that let systems share compiled code
    reaching: np.ndarray  # the channels that can have any amplitude left at r_max
    counts_levels: bool  # on sectors only if no channel lies below the entrance, and then with rare slips of two
    dropping: DroppedChannels | None  # where closed channels are left behind on the sectors
    table_axes: tuple[Axis, Axis] | None = None  # the fields and energies at which the short range is propagated
