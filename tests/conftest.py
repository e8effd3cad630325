import gc
import os
import shutil
import tempfile

import pytest

import jaxqdt  # noqa: F401  switches on float64 before any test makes an array
from jaxqdt.cli.main import main
from jaxqdt.support.compiler import apply_to_whole_process


def pytest_configure(config):
    """Workers and subprocesses share one compilation cache, since compiling is most of the suite's time."""
    # Without optimisation LLVM uses its fast instruction selector, which miscompiles the derivative of hypot.
    if "fast-isel" not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"--xla_backend_extra_options=-fast-isel=false {flags}"
    apply_to_whole_process()
    gc.set_threshold(200_000)  # tracing makes many objects, and few of them are garbage
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxqdt-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"


@pytest.fixture(scope="module")
def quick_compiler():
    """For tests of a few points, where optimising the code takes far longer than running it."""
    import jax

    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder, checks its exit status and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        assert main(command.split()) == status
        return capsys.readouterr()

    return run
