"""Seeded draws of wells and tables, and an ODE solution that shares nothing with jaxqdt."""

from collections.abc import Callable
from dataclasses import dataclass
from math import factorial

import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, special

from jaxqdt.support.units import DALTON, INVERSE_CM


def lennard_jones(x, xp):
    return x**-12 - 2 * x**-6


def ion_atom(x, xp):
    return x**-8 - 2 * x**-4


def morse(x, xp):
    return xp.exp(10 * (1 - x)) - 2 * xp.exp(5 * (1 - x))


def exp_six(x, xp):
    """It turns over at x = 0.17 and plunges."""
    return (6 * xp.exp(15 * (1 - x)) - 15 * x**-6) / 9


def tang_toennies(x, xp):
    """Argon's, as printed: near the origin it is rounding noise."""
    r, b = 7.1 * x, 2.031
    total = 748.3 * xp.exp(-b * r)
    for n, c in ((6, 64.30), (8, 1623), (10, 49060)):
        total -= (1 - xp.exp(-b * r) * sum((b * r) ** k / factorial(k) for k in range(n + 1))) * c / r**n
    return total / 4.54e-4


def hartree_fock_dispersion(x, xp):
    damping = xp.exp(-(xp.maximum(1.24 / x - 1, 0) ** 2))
    return 5.45e5 * xp.exp(-13.35 * x) - damping * (1.373 / x**6 + 0.425 / x**8 + 0.178 / x**10)


def humped(x, xp):
    return lennard_jones(x, xp) + 0.3 * xp.exp(-(((x - 1.8) / 0.25) ** 2))


def gaussian(x, xp):
    return -xp.exp(-(x**2))


# Each has a depth near 1 at x near 1. The numbers are the power of the tail, and the least x that means anything.
FAMILIES = {
    lennard_jones: (6, 0.02),
    ion_atom: (4, 0.005),
    morse: (6, 1e-9),
    exp_six: (6, 0.25),
    tang_toennies: (6, 0.15),
    hartree_fock_dispersion: (6, 1e-9),
    humped: (6, 0.02),
    gaussian: (6, 1e-9),
}


@dataclass(frozen=True)
class Well:
    shape: Callable
    depth: float
    radius: float
    mass_u: float
    l: int

    def __call__(self, r, xp=np):
        return self.depth * self.shape(r / self.radius, xp)

    def potential(self, r, params):
        return self(r, jnp)

    @property
    def mass(self):
        return self.mass_u * DALTON

    @property
    def reach(self):
        """Where the potential has become a small correction."""
        r = self.radius * np.geomspace(1, 1e6, 2000)
        return r[np.flatnonzero(np.append(True, 2 * self.mass * np.abs(self(r[1:])) * r[1:] ** 2 > 1))[-1]]

    def _solve(self, energy, end):
        """The value and slope at the end, and the number of nodes before it."""

        def q(r):
            return 2 * self.mass * (self(r) - energy) + self.l * (self.l + 1) / r**2

        r = self.radius * np.geomspace(1, FAMILIES[self.shape][1], 20000)
        decay = np.cumsum(np.sqrt(np.maximum(q(r[1:]), 0)) * -np.diff(r) * (q(r[1:]) > 0))
        decay -= decay[np.flatnonzero(np.append(True, q(r[2:]) <= 0))[-1]]
        start = r[min(np.searchsorted(decay, 25) + 1, len(r) - 1)]
        y, nodes = np.array([0.0, 1.0]), 0
        edges = np.geomspace(start, end, 60)
        for span in zip(edges[:-1], edges[1:], strict=True):
            path = integrate.solve_ivp(lambda r, y: (y[1], q(r) * y[0]), span, y, "DOP853", rtol=1e-11, atol=1e-16).y
            nodes += np.count_nonzero(path[0, 1:] * path[0, :-1] < 0)
            y = path[:, -1] / np.abs(path[:, -1]).max()
        return *y, nodes

    def phase_shift(self, energy):
        k, power = np.sqrt(2 * self.mass * energy), FAMILIES[self.shape][0]
        end = max(30 * self.reach, (300 if power == 4 else 30) * (self.l + 1) ** 0.5 / k)
        value, slope, _ = self._solve(energy, end)
        sine, cosine = (
            f(self.l, k * end) * (slope - value / end) - k * f(self.l, k * end, derivative=True) * value
            for f in (special.spherical_jn, special.spherical_yn)
        )
        return np.arctan(sine / cosine) - self.mass * self(end) * end / (power - 1) / k

    def levels_below(self, energy):
        """By Sturm's theorem. A wave that falls faster than the decaying one has one more node ahead."""
        kappa, r = np.sqrt(-2 * self.mass * energy), self.radius * np.geomspace(1, 1e5, 4000)
        turning = r[np.flatnonzero(np.append(True, self(r[1:]) < energy))[-1]]
        end = min(1.2 * turning + 20 / kappa, 1e3 * self.reach)
        value, slope, nodes = self._solve(energy, end)
        return nodes + (slope / value < -np.hypot(kappa, self.l / end))


def draw_well(rng, shapes=tuple(FAMILIES), highest_l=20, most_phase=300.0):
    """Masses from 0.001 to 200 u, with wells from too weak to bind to some hundred levels deep."""
    shape, mass_u = shapes[rng.integers(len(shapes))], np.exp(rng.uniform(np.log(1e-3), np.log(200)))
    radius = rng.uniform(2, 12)
    depth = min(INVERSE_CM * 10 ** rng.uniform(0.5, 4.5), (most_phase / radius) ** 2 / (2 * mass_u * DALTON))
    l = int(rng.integers(highest_l + 1)) if rng.random() < 0.6 else 0
    return Well(shape, depth, radius, mass_u, l)


def draw_table(rng, well):
    """Rows as people write them, and the names of their flaws."""
    height, flaws = 10 ** rng.uniform(0.3, 2), []
    first = optimize.brentq(lambda x: well.shape(x, np) - height, 0.3, 1)
    spaced = np.linspace if rng.random() < 0.5 else np.geomspace
    last = rng.uniform(2.2, 6) if spaced is np.linspace else rng.uniform(3, 30)
    r = well.radius * spaced(first, last, int(10 ** rng.uniform(1.6, 2.8)))
    if rng.random() < 0.3:
        r, flaws = np.append(r, r[-1] * np.cumprod(rng.uniform(1.2, 4, rng.integers(1, 4)))), ["sparse"]
    values = well(r)
    if rng.random() < 0.25:
        r, values, flaws = np.append(r, r[-1] * rng.uniform(1.5, 20)), np.append(values, 0), [*flaws, "marker"]
    if rng.random() < 0.4:
        values, flaws = values + rng.choice([well.depth, -1.0, -1054.3217]), [*flaws, "limit"]
    if rng.random() < 0.5:
        unit = rng.choice([1.0, INVERSE_CM, 1 / 315775.0])
        decimals = int(rng.integers(4, 9) - np.log10(well.depth / unit))
        values, flaws = np.round(values / unit, decimals) * unit, [*flaws, "rounded"]
    elif rng.random() < 0.2:
        values, flaws = values + 1e-6 * well.depth * rng.standard_normal(len(r)), [*flaws, "noisy"]
    return r, values, flaws
