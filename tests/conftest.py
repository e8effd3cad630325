import gc
import os
import shutil
import tempfile
from pathlib import Path

import pytest

import jaxqdt  # noqa: F401  switches on float64 before any test makes an array
from jaxqdt._runtime.compiler import apply_to_whole_process
from jaxqdt.cli.main import main

_XLA_FLAGS = (
    # Without optimisation LLVM uses its fast instruction selector, which miscompiles the derivative of hypot.
    "--xla_backend_extra_options=-fast-isel=false",
    "--xla_cpu_parallel_codegen_split_count=1",  # the workers fill the cores already
)
_MOST_MAPS = 30_000  # Linux allows a process 65,530, and each compiled program takes up to some hundreds


def pytest_configure(config):
    """Compiling is most of the suite's time, so workers and subprocesses share one cache and do not optimise."""
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = " ".join([*(flag for flag in _XLA_FLAGS if flag not in flags), flags]).strip()
    os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "true")
    os.environ.pop("COLUMNS", None)  # tables would be cut to it
    apply_to_whole_process()
    gc.set_threshold(200_000)  # tracing makes many objects, and few of them are garbage
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxqdt-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"


def pytest_sessionfinish():
    gc.freeze()  # or each worker spends its last ten seconds on collecting garbage


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > _MOST_MAPS:
        import jax

        jax.clear_caches()
        gc.collect()


@pytest.fixture
def optimising():
    """The compiler as users have it. It also pays in a test that runs for longer than it compiles."""
    import jax

    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder, checks its exit status and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        assert main(command.split()) == status
        return capsys.readouterr()

    return run
