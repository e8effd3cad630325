"""The programs that an accelerator would run, and several devices at once. No accelerator is needed."""

import json
import os
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from cases import DIRECT

import jaxqdt as qdt
from jaxqdt._runtime import batching, devices
from jaxqdt.benchmark.accelerator import MEMORY, launches_on_accelerator, steps_on_cuda
from jaxqdt.cli.main import main
from jaxqdt.solver.matching.mqdt import InnerSolution, long_range_on_sectors, short_range
from jaxqdt.solver.preparation import solver_for
from jaxqdt.solver.propagation.equations import Point
from jaxqdt.solver.propagation.tail import Boundary
from jaxqdt.sweeps.reflection import reflection
from jaxqdt.sweeps.reflection_piece import ports_of


@pytest.fixture
def accelerator(monkeypatch):
    """Shapes and schedules become those of a device with this much memory."""
    monkeypatch.setattr(devices, "accelerator_bytes", lambda: MEMORY)


@pytest.mark.slow
@pytest.mark.core
def test_the_programs_of_scan_and_resonances_suit_an_accelerator(capsys):
    pair = ["Rb85:2,-2", "Rb85:2,-2", "--potential", "Rb2-unretarded", "--format", "csv"]
    with launches_on_accelerator() as launches:
        assert main(["scan", *pair, "--field", "150:160:2000"]) == 0
        capsys.readouterr()
        assert main(["resonances", *pair, "--field", "150:160", "--energy", "1nK"]) == 0
    pole = float(capsys.readouterr().out.splitlines()[1].split(",")[0])
    assert pole == pytest.approx(154.72494, abs=1e-3)  # from the reference table
    names, steps, peaks = zip(*launches, strict=True)
    assert {"short_range", "boundary", "read_grid", "outer_integrals", "inner_integrals"} <= set(names)
    assert max(count for name, count in zip(names, steps, strict=True) if name == "short_range") < 20
    assert max(steps) < 600 and max(peaks) < MEMORY / 4


@pytest.mark.slow
def test_a_fit_at_an_accelerators_shapes_finds_the_reference_potential():
    row = qdt.Measurement("Rb85:2,-2", "Rb85:2,-2", 154.72494, 1e-3)  # from the reference table
    published = qdt.Pair(row.state_a, row.state_b, potential="Rb2-unretarded").a_triplet_bohr
    with launches_on_accelerator() as launches:
        found = qdt.fit(row, "a_triplet", potential="Rb2-unretarded")
    assert found.values["a_triplet"] == pytest.approx(published, abs=2 * found.sigmas["a_triplet"])
    assert 0 < max(steps for name, steps, _ in launches if name == "root_step") < 300


@pytest.mark.slow
def test_a_chunk_of_a_large_basis_stays_inside_the_memory_budget(accelerator):
    pair = qdt.Pair("Rb87:1,1", "Rb87:1,1", lmax=4, potential="Rb2")
    solver = solver_for(pair, qdt.Settings(), (500, 500), (0, 0))
    cost = solver.cost(solver.nodes.inner_blocks, 1, "")
    width = batching.chunk_width(10_000, cost)
    assert batching.chunk_width(1, cost) == 1 < width < 10_000
    shared, points = (solver.inner_zone, solver.channels), solver.points(np.full(width, 500.0), np.zeros(width))
    chunk = jax.vmap(lambda point: short_range(*shared, point, is_weak=solver.expands_numerov_matrix))
    assert 0 < steps_on_cuda(chunk, points) < 12 + 11 * 60
    assert jax.jit(chunk).lower(points).compile().memory_analysis().temp_size_in_bytes < MEMORY / 4


def test_the_expanded_numerov_matrix_lowers_for_cuda(accelerator):
    solver = solver_for(qdt.Pair("Rb85:2,-2", "Rb85:2,-2", lmax=2), qdt.Settings(), (500, 500), (0, 0))
    assert solver.expands_numerov_matrix
    point = Point(np.eye(solver.size), np.ones(solver.size))
    assert 0 < steps_on_cuda(partial(short_range, is_weak=True), solver.inner_zone, solver.channels, point) < 200


@pytest.mark.parametrize("kernel", [long_range_on_sectors, reflection])
def test_the_outer_zone_of_a_basis_with_dropped_channels_lowers_for_cuda(accelerator, kernel):
    pair = qdt.Pair("K40:9/2,-9/2", "Rb87:1,1", lmax=2, potential="KRb")
    solver = solver_for(pair, qdt.Settings(), (540.0, 550.0), (0.0, 0.0))
    size, sectors = solver.size, len(solver.grid.sectors.width)
    assert solver.domain.dropping is not None and not solver.steps_in_turn
    point = Point(np.eye(size), np.ones(size))
    far = Boundary(*(np.ones((*shape, size)) for shape in [(2,), (2,), (), (2, 2)]))
    inside = InnerSolution(np.eye(size) + 0j, np.zeros(()))
    own = (ports_of(solver), point, far) if kernel is reflection else (point, far, inside)
    assert steps_on_cuda(kernel, solver.outside_on_sectors, solver.channels, *own) < (sectors + 6) * size


def test_a_program_that_would_wait_on_the_host_is_caught():
    assert steps_on_cuda(lambda x: jax.lax.scan(lambda x, _: (x * x, None), x, length=7), 1.0) == 7
    with pytest.raises(qdt.CalculationError, match="wait on the host"):
        steps_on_cuda(lambda x: jax.lax.while_loop(lambda x: x < 9, lambda x: x + 1, x), 1.0)


def test_an_accelerator_gets_one_chunk_at_a_time(accelerator, monkeypatch):
    threads = set()

    def compiled(*_):
        return lambda points: threads.add(threading.current_thread()) or points

    monkeypatch.setattr(batching, "compiled", compiled)
    cost = batching.Cost(1, MEMORY // 16)
    assert batching.chunk_width(100, cost) == 4
    batching.side_by_side(lambda count: batching.map_points(abs, (), (np.ones(count),), cost), [100, 200])
    assert threads == {threading.current_thread()}
    with devices.budget_shared_by(2):
        assert batching.chunk_width(100, cost) == 2


@pytest.mark.core
@pytest.mark.slow
def test_every_way_to_use_two_devices_gives_the_numbers_of_one():
    script, environment = Path(__file__).with_name("on_two_devices.py"), os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert not done.returncode, done.stderr
    model, field = qdt.two_channel_rb85(), np.linspace(160, 175, 64)

    def length(shift=0.0, step=0.0):
        moved = model.replace(C6=model.params["C6"] + shift)
        return qdt.scatter(moved, field + step, settings=DIRECT).scattering_length_bohr.real

    for name, (found, used) in json.loads(done.stdout).items():
        if "slopes" in name:
            np.testing.assert_allclose(found, (length(step=1e-3) - length(step=-1e-3)) / 2e-3, rtol=1e-5)
        else:
            expected = [length(), length(0.01)] if "C6" in name else length()
            np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-6, err_msg=name)
        assert used == ([] if name == "plain" else [1] if "second" in name else [0, 1]), name
