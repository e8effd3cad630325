"""How precise the values of a table are, judged from the values themselves."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import median_filter

from jaxqdt.files.curves import ENERGY_UNIT_SIZES

_EPSILON = 4 * np.finfo(float).eps
_OF_A_STEP = 12**-0.5  # the standard deviation of an error that is spread evenly over one step
_FEWEST_WITNESSES = 5  # differences that must be whole numbers of a step before it is believed
_NEIGHBOURS = 21  # rows over which scatter is judged; a kink spoils fewer than half of them
_MEDIAN_OF_NORMAL = 0.6745


def noise_of(r: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The standard deviation of each value, from its last printed digit or from its scatter."""
    rounding = _OF_A_STEP * np.maximum(_common_step(values), _last_significant_digit(values))
    # Rows that were rounded to one value share their error, and so count as one row.
    run = np.cumsum(np.diff(values, prepend=np.nan) != 0)
    shared = rounding * np.sqrt(np.bincount(run)[run])
    scatter = _scatter(r, values)
    return np.where(scatter > 2 * shared, scatter, shared) + _EPSILON * np.abs(values)


def _common_step(values: np.ndarray) -> float:
    """The step of a fixed number of decimals, in whatever unit they were printed, or 0."""
    differences = np.unique(np.abs(np.diff(values)))
    blur = _EPSILON * np.abs(values).max()
    differences = differences[differences > blur]
    if len(differences) < _FEWEST_WITNESSES:
        return 0.0
    decimals = np.outer(ENERGY_UNIT_SIZES, 10.0 ** -np.arange(15)).ravel()
    for step in np.sort([*decimals, differences[0]])[::-1]:
        counts = differences / step
        # A step that was read off the table is itself blurred, and every count multiplies that.
        tolerance = blur / step * (1 + counts * (step == differences[0]))
        is_witness = tolerance < 0.01
        is_whole = (np.abs(counts - np.round(counts)) <= tolerance) & (counts > 0.5)
        if is_witness.sum() >= _FEWEST_WITNESSES and is_whole[is_witness].all():
            return float(step)
    return 0.0


def _last_significant_digit(values: np.ndarray) -> np.ndarray:
    """The step of each value if all have a fixed number of significant digits, or 0."""
    if len(np.unique(values)) < _FEWEST_WITNESSES:
        return np.zeros(len(values))
    for digits in range(2, 13):
        for unit in ENERGY_UNIT_SIZES:
            size = np.where(values == 0, unit, np.abs(values))
            steps = unit * 10 ** (np.floor(np.log10(size / unit)) + 1 - digits)
            counts = size / steps
            if (np.abs(counts - np.round(counts)) <= 4 * _EPSILON * counts).all():
                return np.where(values == 0, 0, steps)
    return np.zeros(len(values))


def _scatter(r: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Noise looks the same in differences of every order, while those of a smooth curve keep falling."""
    if len(r) < 2 * _NEIGHBOURS:
        return np.zeros(len(r))
    sixth, eighth = (_typical_difference(r**-2, values, order) for order in (6, 8))
    return np.where((eighth > 0.6 * sixth) & (eighth < 2 * sixth), eighth, 0)


def _typical_difference(x: np.ndarray, values: np.ndarray, order: int) -> np.ndarray:
    """The size of the divided differences around each row, scaled so that white noise gives its own size."""
    nodes = sliding_window_view(x, order + 1)
    nodes = nodes / np.ptp(nodes, axis=1, keepdims=True)
    weights = 1 / (nodes[:, :, None] - nodes[:, None, :] + np.eye(order + 1)).prod(axis=2)
    differences = (weights * sliding_window_view(values, order + 1)).sum(axis=1) / np.linalg.norm(weights, axis=1)
    typical = median_filter(np.abs(differences), _NEIGHBOURS, mode="mirror") / _MEDIAN_OF_NORMAL
    return np.pad(typical, order // 2, mode="edge")
