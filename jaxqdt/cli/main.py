"""The entry point: exit status 0 on success, 2 for bad input and 1 for a failed calculation."""

import gc
import importlib
import io
import os
import signal
import sys
from argparse import Namespace
from typing import NoReturn

from jaxqdt._runtime.compiler import apply_to_whole_process
from jaxqdt.cli.compilation_cache import keeping_compiled_code
from jaxqdt.cli.messages import printing_warnings
from jaxqdt.cli.parser import parse
from jaxqdt.errors import CalculationError, InputError, reporting_memory
from jaxqdt.potentials import notices
from jaxqdt.support.progress import shown, stage

_DOING = {
    "scan": "scanning",
    "resonances": "finding resonances",
    "bound": "finding levels",
    "fit": "fitting",
    "rf": "calculating the spectrum",
    "molecules": "calculating rates",
    "reproduce": "reproducing the paper",
    "benchmark": "timing",
}


def main(arguments: list[str]) -> int:
    try:
        with printing_warnings(), reporting_memory():
            _run_command(parse(arguments))
    except (InputError, CalculationError) as error:
        print(f"jaxqdt: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes stdout again on exit
        return 128 + 13
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except OSError as error:
        print(f"jaxqdt: error: {error}. Free some space or ask for less.", file=sys.stderr)
        return 1
    return 0


def _run_command(options: Namespace) -> None:
    notices.forget()
    if "jax" not in sys.modules:
        apply_to_whole_process()
    with shown(not getattr(options, "quiet", False)), stage(_DOING.get(options.command, "working")):
        importlib.import_module(f"jaxqdt.cli.commands.{options.command}").run(options)
    sys.stdout.flush()


def run() -> NoReturn:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a scheduler's stop removes temporary files
    gc.set_threshold(200_000)  # collecting among the objects that JAX makes on import takes a tenth of a short run
    with keeping_compiled_code():
        status = main(sys.argv[1:])
        if status == 128 + signal.SIGINT:
            os._exit(status)  # worker threads may be deep in a compilation
    gc.freeze()
    sys.exit(status)
