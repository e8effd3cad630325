"""Both sides of r_m at given fields, and interpolated on one piece of the field axis."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxqdt._runtime.batching import map_points
from jaxqdt.interpolation.adaptive import interpolate
from jaxqdt.interpolation.axis import Axis
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import AnyArray, constant, fused, namespace
from jaxqdt.sweeps.reflection import BothSides, both_sides

_TESTED_TERMS = 4  # the last ones of a series, which must all be small
_EXIT_LENIENCE = 10.0  # loss rates are held to a looser standard than the scattering length
_WEAK_LOSS_LENIENCE = 200.0  # the same for the error of an exit relative to the outflow itself
_LEAST_OUTFLOW = 1e-4  # times sqrt(tan delta): a weaker exit need only be right to this size
_SHARED_PORTS = 8  # counts are multiples of this, so that similar ranges share compiled code

Sampled = tuple[BothSides, Bool[AnyArray, "point"]]  # and whether each point is resolved


def ports_of(solver: Solver) -> Int[np.ndarray, "port"]:
    """The channels that reach r_max, filled up with others to a count that is shared."""
    dropping = solver.domain.dropping
    carried = np.arange(solver.size) if dropping is None else dropping.kept
    if len(solver.domain.companions) > 1:
        return carried
    reaches = np.isin(carried, solver.domain.reaching)
    return carried[np.argsort(~reaches, kind="stable")[: _SHARED_PORTS * -(-reaches.sum() // _SHARED_PORTS)]]


def both_sides_at(solver: Solver, field: Float[np.ndarray, "point"], ports: Int[np.ndarray, "port"]) -> Sampled:
    """At the domain's one energy."""
    energy, outside = np.full(len(field), solver.domain.energies[0]), solver.outside_on_sectors
    points = solver.points(field, energy)
    each = (points, solver.far(points, coupled=True), solver.inside(field, energy))
    cost = solver.cost(4 * len(outside.sectors.width), solver.widths[1], "matching")
    sides, resolved = map_points(both_sides, (outside, solver.channels, ports), each, cost)
    return sides, resolved & (solver.table is None or solver.table.serves(field, energy, solver.settings.accuracy))


class ReflectionPiece(NamedTuple):
    axis: Axis
    nodes: BothSides
    outflow: float  # the typical amplitude of the strongest exit
    error: Float[AnyArray, ""]  # of a series that lacked the tested terms; infinite if a node has failed

    @classmethod
    def of(
        cls, axis: Axis, sampled: Sampled, outflow: float, is_exit: Bool[np.ndarray, "port"], ports: np.ndarray
    ) -> "ReflectionPiece":
        (outer, inner), resolved = sampled
        xp = namespace(sampled)
        nodes = BothSides(outer._replace(phases=xp.unwrap(outer.phases, axis=0)), inner)
        with np.errstate(all="ignore"):
            error = _error(axis._replace(low=-1.0, high=1.0, branch=None), constant(nodes), outflow, is_exit, ports)
        return cls(axis, nodes, outflow, xp.where(resolved.all() & xp.isfinite(error), error, np.inf))

    def __call__(self, field: Float[np.ndarray, "point"]) -> BothSides:
        return interpolate((self.axis,), self.nodes, field)


@fused(0)
def _error(
    axis: Axis, nodes: BothSides, outflow: float, is_exit: Bool[AnyArray, "port"], ports: Int[AnyArray, "port"]
) -> Float[AnyArray, ""]:
    """The largest error, as a phase or as a share of the wave that it belongs to."""
    xp, outer = namespace(nodes), nodes.outer
    errors, inner_errors = jax.tree.map(lambda part: 2 * axis.last_terms(part, _TESTED_TERMS).max(axis=0), nodes)
    k, tan_delta = outer.impedance.imag.mean(axis=0), (abs(outer.amplitudes[..., -1]) * ~is_exit).max()
    is_open_exit = (outer.amplitudes != 0).any(axis=(0, 2)) & is_exit
    carries_loss = ((np.arange(len(k))[:, None] == ports) & is_open_exit).any(axis=1)
    weak_loss = _WEAK_LOSS_LENIENCE * xp.maximum(outflow, _LEAST_OUTFLOW * xp.sqrt(tan_delta))
    scaled = (
        errors.values[:, :-1] * xp.sqrt(xp.outer(k, k)),
        errors.values[:, -1] / abs(outer.values[..., -1]).max() / xp.where(carries_loss, _EXIT_LENIENCE, 1.0),
        errors.amplitudes[:, :-1] * is_exit[:, None] * xp.sqrt(k) / _EXIT_LENIENCE,
        errors.amplitudes[:, -1] / xp.where(is_exit, xp.sqrt(tan_delta) * _EXIT_LENIENCE, tan_delta),
        errors.amplitudes[:, -1] * is_exit / weak_loss,
        errors.impedance / k,
        errors.phases,
        inner_errors.cayley / abs(nodes.inner.cayley).max(),
        inner_errors.phase,
    )
    return xp.stack([part.max() for part in scaled]).max()
