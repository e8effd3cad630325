"""An atom and a rigid rotor in 88 channels, described once for jaxqdt and for the peer.

With x = r_e / r, V = depth [x^12 - 2 x^6 + (repulsion x^12 - attraction x^6) P2(cos theta)].
"""

from typing import TYPE_CHECKING

import numpy as np

from jaxqdt.support.units import ANGSTROM, INVERSE_CM, MHZ

if TYPE_CHECKING:
    from jaxqdt.systems.model import Model

REDUCED_MASS_U, B_CM, DEPTH_CM, R_E_ANGSTROM, REPULSION, ATTRACTION = 12.0, 0.4, 90.0, 3.9, 0.6, 0.3
JMAX, TOTAL_J = 18, 12
ENTRANCE_J, ENTRANCE_L = 6, 6
ENTRANCE_LEVEL = 1 + ENTRANCE_J // 2  # as the peer counts the even levels
ENERGIES_UK = np.linspace(1e3, 1e6, 1000)
SAMPLE = np.s_[::-25]  # from the highest, since the peer keeps the steps of its first energy for the others


def model() -> "Model":
    import jaxqdt as qdt
    from jaxqdt import angular

    basis = [(j, l) for j in range(0, JMAX + 1, 2) for l in range(abs(TOTAL_J - j), TOTAL_J + j + 1, 2)]
    j, l = np.transpose(basis)
    depth, r_e = DEPTH_CM * INVERSE_CM, R_E_ANGSTROM * ANGSTROM
    p2 = angular.percival_seaton(2, basis, TOTAL_J)
    return qdt.Model(
        [
            (lambda r, p: depth * ((r_e / r) ** 12 - 2 * (r_e / r) ** 6), np.eye(len(basis))),
            (lambda r, p: depth * (REPULSION * (r_e / r) ** 12 - ATTRACTION * (r_e / r) ** 6), p2),
        ],
        reduced_mass_u=REDUCED_MASS_U,
        l=l,
        thresholds_MHz=B_CM * INVERSE_CM / MHZ * j * (j + 1),
        entrance=basis.index((ENTRANCE_J, ENTRANCE_L)),
    )
