"""The functions whose roots are resonances, levels and fields of a wanted scattering length."""

import numpy as np
from jaxtyping import Complex, Float

from jaxqdt.roots.stencils import Function
from jaxqdt.solver.matching.rmatrix import Response
from jaxqdt.solver.propagation.tail import SMALLEST_K
from jaxqdt.solver.solver import Solver
from jaxqdt.support.arrays import Array, constant, namespace


def length_numerator(solver: Solver, response: Response, energy: Array) -> Complex[Array, "point"]:
    """Over the response's denominator, this is the scattering length."""
    power = 2 * solver.hamiltonian.l[solver.hamiltonian.entrance] + 1
    return -response.amplitudes[:, solver.hamiltonian.entrance] / solver.wavenumber(energy) ** power


def length_mismatch(numerator: Array, denominator: Array, length: Array, lossy: bool) -> Complex[Array, "point"]:
    """A real function that vanishes where Re a is the given length."""
    mismatch = length * denominator - numerator
    return (mismatch * denominator.conj() if lossy else mismatch).real + 0j


def length_parts(solver: Solver, field: Float[Array, "point"], energy: Array) -> Complex[Array, "2 point"]:
    """The denominator and numerator of a. Without loss they are real, and where they are not resolved NaN."""
    energies = energy + np.zeros(len(field))
    response = solver.respond(field, energies)
    parts = namespace(response).stack([response.denominator, length_numerator(solver, response, energies)])
    return _cleaned(parts, solver.is_lossless(constant(field), constant(energies)), response.resolved)


def energy_below(solver: Solver, kappa: Array) -> Array:
    """Never quite at threshold, where the entrance would open and its waves of high l overflow."""
    return -(kappa**2 + SMALLEST_K**2) / (2 * solver.hamiltonian.mass)


def along_field(solver: Solver, energy: Array) -> Function:
    return lambda field, _: length_parts(solver, field, energy)


def along_kappa(solver: Solver, fields: Float[Array, "root"]) -> Function:
    """The denominator at kappa = sqrt(-2 mu E), which is the smooth variable at threshold."""

    def denominator(kappa: Array, owner: np.ndarray) -> Array:
        field, energy = fields[owner], energy_below(solver, kappa)
        response = solver.respond(field, energy)
        is_lossless = solver.is_lossless(constant(field), constant(energy))
        return _cleaned(response.denominator[None], is_lossless, response.resolved)

    return denominator


def _cleaned(values: Array, is_lossless: Array, resolved: Array) -> Array:
    return (values.real + 1j * ~is_lossless * values.imag) * namespace(resolved).where(resolved, 1.0, np.nan)
