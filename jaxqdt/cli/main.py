"""The entry point: exit status 0 on success, 2 for bad input and 1 for a failed calculation."""

import gc
import importlib
import io
import os
import signal
import sys
import warnings
from pathlib import Path
from typing import Any, NoReturn

from jaxqdt.cli.parser import parse
from jaxqdt.errors import CalculationError, InputError
from jaxqdt.support.compiler import apply_to_whole_process


def main(arguments: list[str]) -> int:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            options = parse(arguments)
            if "jax" not in sys.modules:
                apply_to_whole_process()
            importlib.import_module(f"jaxqdt.cli.commands.{options.command}").run(options)
            sys.stdout.flush()
    except (InputError, CalculationError) as error:
        print(f"jaxqdt: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes stdout again on exit
        return 128 + 13
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except (OSError, MemoryError) as error:
        print(f"jaxqdt: error: {error or 'out of memory'}. Free some space or ask for less.", file=sys.stderr)
        return 1
    return 0


def run() -> NoReturn:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a scheduler's stop removes temporary files
    gc.set_threshold(200_000)  # collecting among the objects that JAX makes on import takes a tenth of a short run
    _keep_compiled_code()
    status = main(sys.argv[1:])
    if status == 128 + signal.SIGINT:
        os._exit(status)  # worker threads may be deep in a compilation
    gc.freeze()
    sys.exit(status)


def _keep_compiled_code() -> None:
    """Switch on JAX's persistent cache, unless the user has made their own choice."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxqdt"
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    except (OSError, RuntimeError):
        return  # without a home, every run compiles
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"jaxqdt: warning: {message}", file=sys.stderr)
