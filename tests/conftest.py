import os
import shutil
import tempfile

import jaxqdt  # noqa: F401  switches on float64 before any test makes an array


def pytest_configure(config):
    """Workers and subprocesses share one compilation cache, since compiling is most of the suite's time."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxqdt-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
