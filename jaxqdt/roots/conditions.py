"""The functions whose roots are resonances, levels and the places of a wanted scattering length."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxqdt.roots.search import Samples
from jaxqdt.solver.matching.response import Response
from jaxqdt.solver.propagation.tail import SMALLEST_K
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import AnyArray, constant, namespace


class Answer(NamedTuple):
    """A solver's response, with what it takes to read the scattering length a = N / D from it."""

    response: Response
    is_lossless: Bool[AnyArray, "point"]
    wavenumber: Float[AnyArray, "point"]

    def numerator(self, entrance: int, l: int) -> Complex[AnyArray, "point"]:
        return -self.response.amplitudes[:, entrance] / self.wavenumber ** (2 * l + 1)

    def cleaned(self, *parts: Complex[AnyArray, "point"]) -> Complex[AnyArray, "part point"]:
        """Real where nothing is lost, and NaN where the grid does not resolve the wave.

        An exit that lies just at its threshold takes no flux, but its phase has been divided out and must be put back.
        """
        xp = namespace(parts, self)
        values = xp.stack(parts)
        values = xp.where(self.is_lossless, (values * self.response.exit_phase).real, values)
        return values * xp.where(self.response.resolved, 1.0, np.nan)


def answer_at(solver: Solver, field: Float[AnyArray, "point"], energy: Float[AnyArray, "point"]) -> Answer:
    is_lossless = solver.is_lossless(constant(field), constant(energy))
    return Answer(solver.respond(field, energy), is_lossless, solver.wavenumber(energy))


class WantedLength(NamedTuple):
    """The condition Re a = length. Without one, a search looks for the zeros of D, which are the poles."""

    length: AnyArray
    is_lossy: bool

    def mismatch(self, denominator: AnyArray, numerator: AnyArray) -> Complex[AnyArray, "point"]:
        """A real function that has no poles."""
        mismatch = self.length * denominator - numerator
        return (mismatch * denominator.conj() if self.is_lossy else mismatch).real + 0j

    def samples(self, response: Response, numerator: AnyArray) -> Samples:
        denominator, phase, is_real = response.denominator, response.exit_phase, np.ones(len(numerator), bool)
        if self.is_lossy:
            return Samples(self.mismatch(denominator, numerator), is_real, None, abs(phase) ** 2)
        return Samples(self.mismatch(denominator * phase, numerator * phase), is_real, None)


def energy_below(solver: Solver, kappa: AnyArray) -> AnyArray:
    """Never quite at threshold, where the entrance would open and its waves of high l overflow."""
    return -(kappa**2 + SMALLEST_K**2) / (2 * solver.hamiltonian.mass)
