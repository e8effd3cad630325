"""How closely two programs agree, which shows whether their times were taken at equal accuracy."""

from typing import NamedTuple

import numpy as np

from jaxqdt.benchmark.workloads import SEARCH_POLES

FIELD_TOLERANCE_G = 1e-3
RELATIVE_TOLERANCE = 1e-4
# Far under a centrifugal barrier tan(delta) is tiny, and its digits would cost the peer a much longer propagation.
BARRIER_FLOOR = 1e-6
S_TOLERANCE = 1e-4


class Agreement(NamedTuple):
    text: str
    holds: bool


def of_sweeps(ours: np.ndarray, shifted: np.ndarray, theirs: np.ndarray, l: int) -> Agreement:
    """The worst point's difference in tan(delta), over 1e-4 of the value plus its change over 1 mG."""
    tolerance = RELATIVE_TOLERANCE * abs(ours) + abs(shifted - ours) + BARRIER_FLOOR * (l > 0)
    worst = float(np.max(abs(theirs - ours) / tolerance))
    return Agreement(f"{worst:.2f} tol", worst <= 1)


def of_s_elements(ours: np.ndarray, theirs: np.ndarray) -> Agreement:
    worst = float(np.max(abs(theirs - ours)))
    return Agreement(f"{worst:.0e} in S", worst <= S_TOLERANCE)


def of_poles(ours: np.ndarray, theirs: np.ndarray) -> Agreement:
    if not len(ours) == len(theirs) == SEARCH_POLES:
        return Agreement(f"{len(ours)} and {len(theirs)} of {SEARCH_POLES} poles", False)
    worst = float(np.max(abs(np.sort(ours) - np.sort(theirs))))
    return Agreement(f"{1e3 * worst:.2f} mG, all {SEARCH_POLES}", worst <= FIELD_TOLERANCE_G)


def of_checkouts(ours: np.ndarray, theirs: np.ndarray) -> Agreement:
    """Whether two versions did the same work. The median passes over the few points that lie beside a pole."""
    if not len(ours) == len(theirs) > 0:
        return Agreement(f"{len(ours):,} and {len(theirs):,} rows", False)
    typical = float(np.median(abs(theirs / ours - 1)))
    return Agreement(f"{typical:.0e}, {len(ours):,} rows", typical <= RELATIVE_TOLERANCE)
