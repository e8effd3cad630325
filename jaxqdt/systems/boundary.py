"""What the wave meets at the inner end of the grid."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass

from jaxqdt.errors import InputError
from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.inputs import as_real
from jaxqdt.support.tracing import is_traced, known_value, plain

# Numbers of a Model that join its parameters only while they are being differentiated.
MASS, WALL = "Model.reduced_mass_u", "Model.hard_wall_bohr"
NEAR_ORIGIN = 1e-8  # bohr
WALL_GAP = 1e-6  # of its radius: how far outside a wall with a derivative the grid starts, so that Y is finite there


class InnerBoundary(enum.Enum):
    REPULSION = "W rises until the wave has died away, or stays finite down to the origin: Eq. (6)"
    HARD_WALL = "the wave vanishes at r_start"
    MOVING_WALL = "the wave vanishes at the radius params[WALL], just inside r_start"
    SHORT_RANGE = "W draws the wave in, and the parameters y and s say what comes back"


@dataclass(frozen=True)
class ShortRange:
    """The boundary of Idziaszek and Julienne, PRL 104, 113202 (2010), for a W that plunges as r^-6 or r^-4.

    Of a wave that reaches short range, the share (1 - y) / (1 + y) of its amplitude comes back. Its phase is the
    same in every partial wave and at every energy. `y` and `s` join the `params` of the model.

    Attributes:
        y: From 0, for no loss, to 1, for universal loss.
        s: The s-wave scattering length that the leading power alone would have at y = 0, over its mean length abar.
    """

    y: AnyArray = 1.0
    s: AnyArray = 0.0

    def __post_init__(self) -> None:
        check_loss_parameter(self.y)
        as_real(self.s, "s")


def check_loss_parameter(y: AnyArray) -> None:
    known = known_value(as_real(y, "y"))
    if known is not None and not ((known >= 0) & (known <= 1)).all():
        raise InputError(f"y is {known}. Give a value from 0, for no loss, to 1, for universal loss.")


def with_short_range(params: Mapping[str, AnyArray], short_range: ShortRange | None) -> Mapping[str, AnyArray]:
    if short_range is None:
        return params
    if not isinstance(short_range, ShortRange):
        raise InputError(f"short_range is {short_range!r}. Give ShortRange(y, s).")
    if taken := {"y", "s"} & set(params):
        raise InputError(f"ShortRange adds the parameters y and s, and params has {min(taken)} already. Rename yours.")
    return {**params, "y": short_range.y, "s": short_range.s}


def inner_boundary(wall: AnyArray, short_range: ShortRange | None) -> tuple[InnerBoundary, float]:
    """Its kind, and the least radius at which W is needed."""
    if wall is None:
        return InnerBoundary.REPULSION if short_range is None else InnerBoundary.SHORT_RANGE, NEAR_ORIGIN
    if short_range is not None:
        raise InputError("hard_wall_bohr and short_range are both inner boundaries. Give one of them.")
    if is_traced(wall):
        return InnerBoundary.MOVING_WALL, float(plain(wall)) * (1 + WALL_GAP)
    return InnerBoundary.HARD_WALL, float(wall)
