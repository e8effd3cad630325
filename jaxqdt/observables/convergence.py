"""The total rates of two dipoles, and whether their basis of partial waves is large enough.

The loss converges quickly once the basis can describe the shield. The elastic rate does not: an r^-3 tail scatters
every wave, and those beyond lmax hold a share of about 1 / lmax^2. They obey Born's approximation, whose sum is known.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxqdt.errors import InputError
from jaxqdt.observables.scattering import cross_section, speed
from jaxqdt.observables.wave_sums import Request, Totals, WaveSum
from jaxqdt.support.arrays import AnyArray, concatenate, namespace
from jaxqdt.support.tracing import is_traced, untraced
from jaxqdt.sweeps.maxwell import scale_of

CONVERGED = 0.01  # the relative error of a rate
_BORN_SUMS = (1 / 36, 1 / 12)  # over all even waves, and over all odd waves: 32/45 and 32/15 of pi D^2 if identical


class InBasis(NamedTuple):
    totals: Totals
    lmax: Int[np.ndarray, "row"]
    error: Float[AnyArray, "row energy 3"]  # of each rate, relative


def dipolar_totals(request: Request, projections: Sequence[int] | None) -> tuple[InBasis, tuple]:
    """In the basis that was given, or else in one that has converged. Also a description of the grid."""
    if request.system.partners.lmax is not None or request.is_fixed:
        return _checked(request, request.system.hamiltonian.lmax, projections)
    found, about = _raised(request.without_derivatives(), projections)
    if not is_traced(request.numbers):
        return found, about
    rows = {int(lmax): np.flatnonzero(found.lmax == lmax) for lmax in np.unique(found.lmax)}
    parts = [_in(request.of_rows(own), lmax, projections)[0] for lmax, own in rows.items()]
    return found._replace(totals=_in_order(parts, list(rows.values()))), about


def _checked(request: Request, lmax: int, projections: Sequence[int] | None) -> tuple[InBasis, tuple]:
    """The error is the change from the next smaller basis, or from the next larger if there is none."""
    system, still = request.system, request.without_derivatives()
    other_lmax = lmax - 2 if system.blocks(lmax - 2, _wanted(lmax, projections)) else lmax + 2
    totals, about = _in(request, lmax, projections)
    rates, other = untraced(totals.rates), _in(still, other_lmax, projections)[0].rates
    if system.partners.lmax is None or projections is not None:
        error = _change(rates, other)
    else:
        whole = rates + _beyond_basis(still, lmax)
        error = _change(whole, other + _beyond_basis(still, other_lmax)) + _change(whole, rates)
    return InBasis(totals, np.full(len(request.field), lmax), error), about


def _raised(request: Request, projections: Sequence[int] | None) -> tuple[InBasis, tuple]:
    """Raise lmax by two for the rows whose rates the last step still changed, as far as the limits allow."""
    partners = request.system.partners
    lmax = max(partners.first_lmax, *map(abs, projections or [0]))
    lmax += lmax % 2 not in partners.parities
    left, before = np.arange(len(request.field)), _in(request, lmax, projections)[0].rates
    if not partners.fits(lmax + 2):
        raise InputError(f"ml needs lmax > {lmax}, which is past the limit. Give a smaller projection.")
    parts, rows = [], []
    while len(left):
        lmax += 2
        totals, about = _in(request.of_rows(left), lmax, projections)
        error = _change(totals.rates, before)
        goes_on = (error.max(axis=-1) > CONVERGED).any(axis=1) & partners.fits(lmax + 2)
        found = InBasis(totals, np.full(len(left), lmax), error)
        parts.append(jax.tree.map(lambda leaf, done=~goes_on: leaf[done], found))
        rows.append(left[~goes_on])
        left, before = left[goes_on], totals.rates[goes_on]
    return _in_order(parts, rows), about


def _in(request: Request, lmax: int, projections: Sequence[int] | None) -> tuple[Totals, tuple]:
    """With the waves beyond lmax too, unless the basis was given."""
    system = request.system
    summed = WaveSum(system.blocks(lmax, _wanted(lmax, projections)), system.widest_block(lmax), request)
    totals = summed.totals()
    if system.partners.lmax is None and projections is None:
        totals = totals._replace(rates=totals.rates + _beyond_basis(request, lmax))
    return totals, summed.about


def _wanted(lmax: int, projections: Sequence[int] | None) -> Sequence[int]:
    return range(-lmax, lmax + 1) if projections is None else projections


def _change(rates: AnyArray, other: AnyArray) -> AnyArray:
    return abs(rates - other) / scale_of(rates)


def _in_order(parts: list, rows: list[np.ndarray]) -> AnyArray:
    order = np.argsort(np.concatenate(rows))
    return jax.tree.map(lambda leaf: leaf[order], concatenate(parts))


def _beyond_basis(request: Request, lmax: int) -> Float[AnyArray, "row energy 3"]:
    """The elastic rate from or into waves with l > lmax, in Born's approximation. Its cross section is a constant."""
    system = request.system
    share = sum(_BORN_SUMS[parity] - _born_sum(parity, lmax) for parity in system.partners.parities)
    length = system.dipole_length() * np.ones(len(request.field))
    sigma = cross_section(64 / 5 * share * length**2, 1.0, system.hamiltonian.identical)
    return sigma[:, None, None] * mean_speed(request.energy, system.mass, request.is_thermal)[:, None] * np.eye(3)[0]


def _born_sum(parity: int, lmax: int) -> float:
    """Of |<l' || C_2 || l>|^2 times the square of the integral of j_l' j_l / x, for l and l' up to lmax."""
    l = np.arange(parity, lmax + 1, 2.0)
    same, lower = l[l > 0], l[:-1]
    diagonal = (2 * same + 1) / (4 * same * (same + 1) * (2 * same - 1) * (2 * same + 3))
    return diagonal.sum() + 2 * (1 / (24 * (lower + 1) * (lower + 2) * (2 * lower + 3))).sum()


def mean_speed(energy: AnyArray, mass: AnyArray, is_thermal: bool) -> AnyArray:
    """In cm/s, at an energy or a temperature in hartree."""
    return speed(namespace(energy, mass).sqrt(2 * mass * energy * (4 / np.pi if is_thermal else 1)), mass)
