"""Everything that planning has decided about the propagation. It holds plain numbers only."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxqdt.channels.system import Structure
from jaxqdt.propagation.settings import Settings
from jaxqdt.propagation.thinning import Thinning
from jaxqdt.propagation.weak_coupling import STEPS, Stretches
from jaxqdt.support.interpolation import Axis

Range = tuple[float, float]


class Radii(NamedTuple):
    r_min: float
    r_match: float
    r_max: float
    length_scale: float  # the range of the potential: (2 mu C6)^(1/4) for an r^-6 tail


@dataclass(frozen=True, eq=False)
class Mesh:
    """The radii at which the potential is needed. Similar requests share one."""

    structure: Structure
    radii: Radii
    grid: Any  # Numerov's nodes, or the sectors of the cross-check
    stretches: Stretches | None  # with these, Numerov's grid ends at r_m. Their `radial` is that of the plan.
    tail_r: np.ndarray
    tail_weights: np.ndarray
    highest_order: int  # of the free waves' recurrences
    green: bool  # whether the Green's function puts back the coupling beyond r_m
    is_coupled_outside: bool
    wavenumber_at_match: float
    fastest_wavenumber: float

    @property
    def steps(self) -> int:
        on_grid = len(self.grid.r) - (3 if hasattr(self.grid, "spacing") else 1)
        return on_grid + (0 if self.stretches is None else STEPS * len(self.stretches.width))


@dataclass(frozen=True, eq=False)
class Layout:
    """A mesh for a range of fields in gauss, and of energies in hartree from the entrance threshold."""

    mesh: Mesh
    settings: Settings
    fields: Range
    energies: Range
    mesh_ranges: tuple[Range, Range]  # for which the mesh was made, together with these structures
    companions: tuple[Structure, ...]
    values: dict[str, float]  # of the parameters for which the mesh was made
    size: int  # the number of channels, counting empty ones that let systems share compiled code
    reaching: np.ndarray  # the channels that can have any amplitude left at r_max
    counts_levels: bool  # on stretches only if no channel lies below the entrance, and then with rare slips of two
    thinning: Thinning | None  # where closed channels are left behind on the stretches
    table_axes: tuple[Axis, Axis] | None = None  # the fields and energies at which the short range is propagated
