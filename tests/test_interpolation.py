"""The adaptive interpolant and the eliminations under it, against closed forms and NumPy."""

import jax
import numpy as np
import pytest

from jaxqdt._runtime import linalg
from jaxqdt.interpolation.adaptive import interpolate, refine
from jaxqdt.interpolation.axis import Axis


def test_a_cell_grows_along_the_axis_that_needs_it_and_samples_no_node_twice():
    asked = []

    def exact(x, y):
        return np.exp(9j * x) * np.sqrt(y) ** 1.5

    def sample(nodes):
        asked.extend(map(tuple, nodes.coordinates))
        return exact(*nodes.coordinates.T)

    def improved(sampled):
        ((cell, values),) = sampled.items()
        values = values.reshape(cell[0].size, cell[1].size)
        return [tuple(axis.grown(4 * (axis.error(values, i).max() > 1e-11)) for i, axis in enumerate(cell))]

    ((cell, values),) = refine(sample, [(Axis(-1, 2, 6), Axis(0, 1, 6, branch=0))], improved).items()
    assert cell[0].size > 30 and cell[1].size == 6  # y^(3/4) is a cubic in the fourth root
    assert len(asked) == len(set(asked)) == len(values)
    x, y = np.random.default_rng(0).uniform([-1, 0], [2, 1], (200, 2)).T
    np.testing.assert_allclose(interpolate(cell, values, x, y), exact(x, y), rtol=0, atol=1e-10)


@pytest.mark.parametrize("pivoting", [False, True])
def test_an_inverse_in_panels_has_the_determinant_and_the_signs_of_the_eigenvalues(pivoting, monkeypatch):
    monkeypatch.setattr(linalg.devices, "is_accelerator", lambda: True)
    monkeypatch.delattr(linalg, "_row_by_row")
    matrix = np.random.default_rng(1).normal(size=(67, 67))
    matrix += matrix.T
    matrix[0, 0] = 0.0 if pivoting else 1e20  # as at a hard wall
    found = jax.jit(linalg.invert, static_argnums=1)(matrix, pivoting)
    sign, log_det = np.linalg.slogdet(matrix)
    np.testing.assert_allclose(found.matrix, np.linalg.inv(matrix), rtol=1e-8)
    assert found.log_det == pytest.approx(log_det, abs=1e-10) and (-1) ** int(found.sign_changes) == sign
    if not pivoting:
        assert found.sign_changes == (np.linalg.eigvalsh(matrix[1:, 1:]) < 0).sum()


def test_a_system_solved_by_blocks():
    real, imaginary = np.random.default_rng(2).normal(size=(2, 51, 50))
    *matrix, vector = real + 1j * imaginary
    solution, log_det = jax.jit(linalg.solve)(np.array(matrix), vector)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, vector), rtol=1e-10)
    assert np.exp(log_det) == pytest.approx(np.linalg.det(matrix), rel=1e-10)
