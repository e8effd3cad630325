"""The angular algebra, against closed forms and quadrature on the sphere."""

import numpy as np
import pytest
from scipy.special import eval_legendre, factorial, lpmv

from jaxqdt import angular
from jaxqdt.errors import InputError

COSINE, WEIGHT = np.polynomial.legendre.leggauss(12)


def polar_part(l, m):
    return np.sqrt((2 * l + 1) / 2 * factorial(l - m) / factorial(l + m)) * lpmv(m, l, COSINE)


@pytest.mark.core
def test_symbols_match_closed_forms():
    assert angular.clebsch_gordan(0.5, -0.5, 0.5, 0.5, 0, 0) == pytest.approx(-(0.5**0.5))
    assert angular.wigner_3j(1.5, 1.5, 0, np.float64(0.5), -0.5, np.int64(0)) == pytest.approx(-0.5)
    assert angular.wigner_6j(2, 1.5, 2.5, 0, 2.5, 1.5) == pytest.approx(1 / 24**0.5)
    assert angular.wigner_3j(1, 1, 3, 0, 0, 0) == angular.clebsch_gordan(1, 1, 1, 0, 2, 0) == 0


@pytest.mark.parametrize(("k", "q"), [(2, 0), (2, -1), (2, 2), (1, 1), (3, -2)])
def test_harmonics_match_quadrature(k, q):
    waves = angular.partial_waves(3)
    parts, m = np.array([polar_part(*wave) for wave in waves]), np.array(waves)[:, 1]
    expected = (parts * WEIGHT * np.sqrt(2 / (2 * k + 1)) * polar_part(k, q)) @ parts.T * (m[:, None] == m + q)
    assert angular.spherical_harmonic(k, q, waves) == pytest.approx(expected, abs=1e-13)


def test_rotor_coefficients_match_the_uncoupled_basis():
    total = 2
    channels = [(j, l) for j in range(4) for l in range(abs(total - j), total + j + 1)]
    rotor, orbit = angular.partial_waves(3), angular.partial_waves(5)
    legendre = sum(
        (-1) ** q * np.kron(angular.spherical_harmonic(2, q, rotor), angular.spherical_harmonic(2, -q, orbit))
        for q in range(-2, 3)
    )
    coupled = np.array(
        [
            [((a[0], b[0]) == channel) * angular.clebsch_gordan(*a, *b, total, 1) for a in rotor for b in orbit]
            for channel in channels
        ]
    )
    assert angular.percival_seaton(2, channels, total) == pytest.approx(coupled @ legendre @ coupled.T, abs=1e-13)


def test_rotor_at_no_total_momentum_has_the_legendre_polynomial_as_its_spectrum():
    found = np.linalg.eigvalsh(angular.percival_seaton(1, [(j, j) for j in range(12)], 0))
    assert eval_legendre(12, found) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: angular.wigner_3j(0.3, 1, 1, 0, 0, 0), "half-whole"),
        (lambda: angular.wigner_6j(-1, 1, 1, 1, 1, 1), "negative"),
        (lambda: angular.spherical_harmonic(2, 0, [0, 2]), r"\(l, m_l\)"),
        (lambda: angular.percival_seaton(2, [(0, 1)], 0), "do not couple"),
        (lambda: angular.partial_waves(2, parity=-1), "even waves"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
