"""The kernels on disk never stand in for other code."""

import os

import jax
import numpy as np
import pytest

from jaxqdt._runtime import batching, stored_kernels
from jaxqdt.solver.propagation import numerov

Q = np.array([0.1, -0.05])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(stored_kernels, "cache_folder", lambda: tmp_path)
    return tmp_path


def numerov_matrix_in_a_new_process():
    """Nothing that was loaded before is remembered."""
    for key in [key for key in stored_kernels._loaded if key[1][0] is numerov.numerov_matrix]:
        del stored_kernels._loaded[key]
    return np.asarray(batching.launch(numerov.numerov_matrix, Q, 0 * Q))


def exact():
    return pytest.approx(2 * np.cosh(np.sqrt(Q + 0j)).real - 2, rel=1e-9)


@pytest.mark.core
def test_a_kernel_is_stored_once_and_then_not_traced_again(folder, monkeypatch):
    assert numerov_matrix_in_a_new_process() == exact()
    monkeypatch.setattr(jax.export, "export", None)
    assert numerov_matrix_in_a_new_process() == exact()
    assert len(list(folder.iterdir())) == 1


def test_altered_code_is_stored_apart_whatever_its_file_says(folder, monkeypatch):
    with monkeypatch.context() as altered:
        altered.setattr(numerov, "NUMEROV_SERIES", (1, 1 / 11, 1 / 360, 1 / 20160))
        assert numerov_matrix_in_a_new_process() != exact()
    assert numerov_matrix_in_a_new_process() == exact()


def test_a_damaged_or_renamed_kernel_is_made_anew(folder, monkeypatch):
    numerov_matrix_in_a_new_process()
    (right,) = folder.iterdir()
    with monkeypatch.context() as altered:
        altered.setattr(numerov, "NUMEROV_SERIES", (1, 1 / 11, 0, 0))
        numerov_matrix_in_a_new_process()
    (wrong,) = set(folder.iterdir()) - {right}
    for content in (wrong.read_bytes(), right.read_bytes()[:-9], b""):
        right.write_bytes(content)
        assert numerov_matrix_in_a_new_process() == exact()


def test_the_kernels_used_longest_ago_are_evicted(folder, monkeypatch):
    stale = folder / "jaxqdt-stale.kernel"
    stale.write_bytes(bytes(100_000))
    os.utime(stale, (0, 0))
    monkeypatch.setattr(stored_kernels, "MOST_BYTES", 100_000)
    numerov_matrix_in_a_new_process()
    assert not stale.exists() and len(list(folder.iterdir())) == 1


def test_a_process_lets_go_of_the_kernels_that_it_used_longest_ago(folder, monkeypatch):
    monkeypatch.setattr(stored_kernels, "_loaded", {})
    monkeypatch.setattr(stored_kernels, "MOST_LOADED", 2)
    for size in (1, 2, 1, 3):
        batching.launch(numerov.numerov_matrix, np.zeros(size), np.zeros(size))
    assert [shapes[0][0] for _, _, _, shapes, *_ in stored_kernels._loaded] == [(1,), (3,)]


@pytest.mark.core
def test_a_stored_kernel_that_calls_lapack_still_has_it():
    exported = jax.export.export(jax.jit(jax.numpy.linalg.inv))(np.eye(2))
    assert stored_kernels._sparing_lapack(exported) is exported
