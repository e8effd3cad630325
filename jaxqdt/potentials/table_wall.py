"""A table's curve inside its first row. Each form takes radii up to that row, and values less the limit."""

from dataclasses import dataclass, replace

import numpy as np

from jaxqdt.potentials.tail_fit import Tail
from jaxqdt.support.arrays import AnyArray, namespace

_HIGHEST = 200.0  # e-folds above the first row
_STRAIGHT = 1e-4  # the largest miss in ln V of rows that follow one power of r
_FEWEST_ROWS = 4
_ERROR_OF_POWER = 0.002
_ERROR_OF_FORM = 0.7


@dataclass(frozen=True)
class Level:
    """For a curve that does not rise inwards: a parabola that is level at the origin."""

    first: float
    value: float
    slope: float

    def __call__(self, r: AnyArray) -> AnyArray:
        return self.value + self.slope * self.first * ((r / self.first) ** 2 - 1) / 2

    def varied(self) -> "Level":
        return self


@dataclass(frozen=True)
class PowerWall:
    """One power of r on top of the dispersion terms, as in the curves of Lennard-Jones."""

    first: float
    value: float
    power: float
    dispersion: Tail

    def __call__(self, r: AnyArray) -> AnyArray:
        r = namespace(r).maximum(r, self.first * np.exp(-_HIGHEST / self.power))
        return (self.value - self.dispersion(self.first)) * (self.first / r) ** self.power + self.dispersion(r)

    def varied(self) -> "PowerWall":
        return replace(self, power=self.power * (1 + _ERROR_OF_POWER))


@dataclass(frozen=True)
class RisingWall:
    """The height above the well's floor, whose log is linear in r^form: a power of r at 0, an exponential at 1."""

    first: float
    value: float
    slope: float
    floor: float
    form: float

    def __call__(self, r: AnyArray) -> AnyArray:
        xp, height = namespace(r), self.value - self.floor
        distance = xp.expm1(self.form * xp.log(xp.maximum(r / self.first, 1e-30))) / self.form
        return self.floor + height * xp.exp(xp.minimum(self.slope * self.first / height * distance, _HIGHEST))

    def varied(self) -> "RisingWall":
        return replace(self, form=self.form + _ERROR_OF_FORM)


Wall = Level | PowerWall | RisingWall


def wall_inside(r: np.ndarray, values: np.ndarray, slope: float, curvature: float, tail: Tail) -> Wall:
    """The form that suits the rows, and the spline's first two derivatives at the first of them."""
    first, value, floor = r[0], values[0], min(values.min(), 0.0)
    if value <= values[1]:
        return Level(first, value, slope)
    if wall := _power_wall(r, values, tail):
        return wall
    secant = (values[1] - value) / (r[1] - first)
    slope = slope if slope < secant / 4 else secant  # noise can turn a spline's end over
    form = 1 + first * (curvature / slope - slope / (value - floor))
    return RisingWall(first, value, slope, floor, float(np.clip(form, 1e-3, 2)))


def _power_wall(r: np.ndarray, values: np.ndarray, tail: Tail) -> PowerWall | None:
    count = max(int(np.argmax(values < 0)), _FEWEST_ROWS)
    r, values = r[:count], values[:count]
    for terms in (1, 2, 3):
        dispersion = replace(tail, powers=tail.powers[:terms], coefficients=tail.coefficients[:terms])
        if ((repulsion := values - dispersion(r)) > 0).all():
            line = np.polyfit(np.log(r), np.log(repulsion), 1)
            miss = np.abs(np.polyval(line, np.log(r)) - np.log(repulsion)).max()
            # An exponential would bend by about the square of the rows' span.
            if miss < _STRAIGHT * min(1, (10 * np.log(r[-1] / r[0])) ** 2) and -line[0] > dispersion.powers[-1] + 0.5:
                return PowerWall(r[0], values[0], -line[0], dispersion)
    return None
