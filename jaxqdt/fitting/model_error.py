"""The error that no choice of the parameters removes, and how far it moves each row.

In gauss it is the same for every row. In radians it is an error in the phase of each curve, which follows the level:
a deep level spends longer at short range than a halo does, and moves farther.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxqdt.errors import InputError
from jaxqdt.support.inputs import as_real

# These keep the weights finite when no row has an uncertainty.
_LEAST = {"G": 1e-5, "rad": 1e-8}


class ModelError(NamedTuple):
    size: float  # if it is estimated, the least that it may be
    unit: str
    is_estimated: bool

    def above_zero(self) -> "ModelError":
        return self._replace(size=self.size or _LEAST[self.unit]) if self.is_estimated else self


def read_model_error(in_gauss: Any, in_radians: Any, *, has_walls: bool, has_fields: bool) -> ModelError:
    """`has_fields` if a field can move the rows. Where none can, "auto" means an error in phase."""

    def read(stated: Any, unit: str) -> ModelError:
        if isinstance(stated, str) and stated == "auto":
            return ModelError(0.0, unit, True)
        return ModelError(
            float(as_real(stated, "the model error", least=0, unit=unit if unit == "G" else None)), unit, False
        )

    field, phase = read(in_gauss, "G"), read(in_radians, "rad")
    if phase.size or phase.is_estimated:
        if field.size or field.is_estimated:
            raise InputError("there is a model error both in gauss and in radians. Give one of them.")
        if not has_walls:
            raise InputError("a Model has no curves whose phase could be in error. Give the model error in gauss.")
        return phase
    return field if field.size or has_fields or not has_walls else field._replace(unit="rad")


def typical_gauss_per_radian(sensitivities: Float[np.ndarray, "row curve"]) -> Float[np.ndarray, "curve"]:
    """For each curve, the median sensitivity of the rows that depend most on it, or of all if there are none.

    An error in gauss divided by this is the error in that curve's phase which gives such a row the same error.
    """
    whole, leading = np.linalg.norm(sensitivities, axis=1), np.abs(sensitivities).argmax(axis=1)
    own = [whole[leading == curve] for curve in range(sensitivities.shape[1])]
    return np.array([np.median(rows if rows.size else whole) for rows in own])
