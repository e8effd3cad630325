"""A smooth map r(x) on which unit steps in x follow the local wavelength.

With y = sqrt(r') z, the radial equation y'' = Q y becomes z'' = (r'^2 Q + curvature) z.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from numpy.polynomial.legendre import leggauss

from jaxqdt.errors import InputError
from jaxqdt.interpolation.axis import cardinal_polynomials
from jaxqdt.solver.grid.scales import Scales
from jaxqdt.solver.propagation.equations import BLOCK
from jaxqdt.support.arrays import AnyArray, namespace

MAX_STEPS = 400_000
_WIDTH = 0.1  # of the bumps in ln r that make up the density of nodes
_FLAT = 20  # widths, beyond which a bump has fallen below rounding
_POINTS_AT_ONCE = 128  # their steps fit a core's cache
_STENCIL = 8  # nodes of the polynomial with which a kink is integrated


@dataclass(frozen=True, eq=False)
class Nodes:
    """Node 0 is r_min. The last two nodes lie beyond r_max, to give slopes there."""

    r: np.ndarray
    spacing: np.ndarray  # dr/dx
    spacing_growth: np.ndarray  # r''/r'
    curvature: np.ndarray
    inner_blocks: int
    samples: np.ndarray  # the nodes, then the quadrature points of the joins
    join_nodes: np.ndarray
    join_weights: np.ndarray  # (join node, quadrature point)

    def weigh(self, values: AnyArray) -> AnyArray:
        """r'^2 times a function (sample, t) at the nodes. Near a join, its mean under the node's cardinal polynomial.

        The mean keeps the moments of a kink or step that falls between nodes, and so the order of the propagator.
        """
        nodes = len(self.r)
        weighted = self.spacing[:, None] ** 2 * values[:nodes]
        order = np.arange(nodes)
        order[self.join_nodes] = nodes + np.arange(len(self.join_nodes))
        return namespace(values).concatenate([weighted, self.join_weights @ values[nodes:]])[order]


class _Map:
    """x(s) for s = ln r, as a sum of tanh steps."""

    def __init__(self, centres: np.ndarray, weights: np.ndarray, start: float) -> None:
        self.centres, self.weights = centres, weights
        self.origin = np.tanh((start - centres) / _WIDTH) @ weights

    def at(self, s: Float[np.ndarray, "point"]) -> Float[np.ndarray, "4 point"]:
        """x and its first three derivatives."""
        pieces = np.split(s, range(_POINTS_AT_ONCE, len(s), _POINTS_AT_ONCE))
        return np.hstack([self._at_neighbours(piece) for piece in pieces])

    def _at_neighbours(self, s: Float[np.ndarray, "point"]) -> Float[np.ndarray, "4 point"]:
        """Most steps are flat at all of these points, and add only their heights."""
        reach = s.min(initial=np.inf) - _FLAT * _WIDTH, s.max(initial=-np.inf) + _FLAT * _WIDTH
        first, last = np.searchsorted(self.centres, reach)
        t = np.tanh((s[:, None] - self.centres[first:last]) / _WIDTH)
        bump, weights = 1 - t * t, self.weights[first:last]
        flat = self.weights[:first].sum() - self.weights[last:].sum()
        x, bumps = t @ weights + flat - self.origin, bump @ weights
        second = -2 * ((t * bump) @ weights) / _WIDTH**2
        third = (4 * bumps - 6 * (bump**2 @ weights)) / _WIDTH**3
        return np.array([x, bumps / _WIDTH, second, third])

    def position(self, s: Float[np.ndarray, "point"]) -> Float[np.ndarray, "point"]:
        return self.at(s)[0]

    def inverse(self, x: Float[np.ndarray, "point"]) -> Float[np.ndarray, "point"]:
        table = np.linspace(self.centres[0], self.centres[-1], 4 * len(self.centres))
        s = np.interp(x, self.position(table), table)
        for _ in range(2):  # Newton's steps, from an error of 1e-5
            position, density = self.at(s)[:2]
            s = s - (position - x) / density
        return s


def padded(count: float) -> int:
    """Round up to one of a few sizes, so that similar problems share compiled code."""
    unit = max(8, 2 ** int(np.log2(max(count, 1)) - 3))
    return unit * int(np.ceil(count / unit))


def node_density(scales: Scales, highest_wave: int, step: float) -> np.ndarray:
    """Steps per unit of ln r at the radii of `scales`."""
    demand = (scales.r * scales.wavenumber) ** 2 + (scales.r * scales.decay_rate / 2.5) ** 2
    return np.sqrt(demand + 64 + (2 * highest_wave + 1) ** 2) / step


def make_nodes(
    scales: Scales, joins: tuple[float, ...], highest_wave: int, step: float, *, ends_at_match: bool = False
) -> Nodes:
    start, match, end = np.log([scales.r_min, scales.r_match, scales.r_max])
    gap = _WIDTH / 4  # any wider, and the bumps leave a ripple in the curvature
    centres = np.arange(start - 16 * _WIDTH, end + 16 * _WIDTH, gap)
    density = node_density(scales, highest_wave, step)
    # Smoothing lowers a peak, so each bump takes the highest density near it.
    nearby = np.maximum(centres[:, None] + _WIDTH * np.linspace(-1, 1, 9), start)
    weights = gap / 2 * np.interp(nearby, np.log(scales.r), density).max(axis=1)

    # Scale the two zones so that r_m and r_max fall on the ends of whole numbers of blocks.
    outer_share = (1 + np.tanh((centres - match) / 0.4)) / 2
    shares = [_Map(centres, weights * share, start) for share in (1 - outer_share, outer_share)]
    steps = np.array([np.diff(share.position(np.array([start, match, end]))) for share in shares]).T
    blocks = np.array([padded(count / BLOCK) for count in steps.sum(axis=1)])
    while (factors := np.linalg.solve(steps, BLOCK * blocks)).min() < 0.97:
        zone = factors.argmin()
        blocks[zone] = padded(blocks[zone] + 1)
    nodes = BLOCK * (blocks[0] if ends_at_match else blocks.sum()) + 3
    if nodes > MAX_STEPS:
        raise InputError(f"this needs {nodes} steps, past the limit of {MAX_STEPS}. Lower the energy or r_max.")
    is_felt = centres < (match if ends_at_match else end) + _FLAT * _WIDTH
    mapping = _Map(centres[is_felt], (weights * (factors @ [1 - outer_share, outer_share]))[is_felt], start)

    s = mapping.inverse(np.arange(nodes))
    _, density, first, second = mapping.at(s)
    kinks = mapping.position(np.log([join for join in joins if scales.r_min < join < scales.r_max]))
    join_nodes, points, point_weights = _join_quadrature(kinks, nodes)
    point_s = mapping.inverse(points)
    point_spacing = np.exp(point_s) / mapping.at(point_s)[1]
    return Nodes(
        r=np.exp(s),
        spacing=np.exp(s) / density,
        spacing_growth=(1 - first / density) / density,
        curvature=(0.25 + second / density / 2 - 0.75 * (first / density) ** 2) / density**2,
        inner_blocks=int(blocks[0]),
        samples=np.exp(np.concatenate([s, point_s])),
        join_nodes=join_nodes,
        join_weights=point_weights * point_spacing**2,
    )


def _join_quadrature(kinks: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes near kinks, Gauss points in x around them, and the weight of each point for each node."""
    stencil = np.arange(1 - _STENCIL // 2, 1 + _STENCIL // 2)
    near = np.unique(np.floor(kinks).astype(int)[:, None] + stencil)
    near = near[(near >= _STENCIL // 2) & (near < nodes - _STENCIL // 2)]
    cells = np.unique(near[:, None] - stencil)
    starts = np.union1d(cells, kinks[np.isin(np.floor(kinks), cells)])
    ends = np.minimum(np.append(starts[1:], np.inf), np.floor(starts) + 1)
    abscissae, gauss = leggauss(5)
    points = (starts[:, None] + (ends - starts)[:, None] * (abscissae + 1) / 2).ravel()
    lengths = ((ends - starts)[:, None] * gauss / 2).ravel()

    cell = np.floor(points)
    cardinal = cardinal_polynomials(stencil, points - cell)
    return near, points, ((near[:, None, None] == cell[:, None] + stencil) * cardinal).sum(axis=-1) * lengths
