"""What jaxqdt needs of the process that it runs in. This file imports neither JAX nor NumPy."""

import importlib.util
import os
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from jaxqdt.errors import InputError
from jaxqdt.support.cache_repair import replace_damaged_entries

_forked_from_running_jax = False


def use_float64() -> None:
    """Switch JAX to float64, now or when it is imported. An environment variable would reach child processes too."""
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
        replace_damaged_entries()
    else:
        sys.meta_path.insert(0, _Float64OnImport())


class _Float64OnImport:
    """An import hook that leaves the finding and loading of JAX to the usual machinery, and adds one last step."""

    is_searching = False

    def find_spec(self, name: str, path: Any = None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name != "jax" or self.is_searching:
            return None
        self.is_searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self.is_searching = False
        if spec is None or spec.loader is None:
            return spec
        load = spec.loader.exec_module

        def load_and_switch(module: ModuleType) -> None:
            load(module)
            if module.__name__ == "jax":  # a loader may serve other modules too
                module.config.update("jax_enable_x64", True)
                replace_damaged_entries()

        spec.loader.exec_module = load_and_switch  # type: ignore[method-assign]
        return spec


def watch_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note_fork)


def _note_fork() -> None:
    global _forked_from_running_jax
    # JAX has no public way to ask whether it has started that does not start it.
    has_started = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)
    _forked_from_running_jax = bool(has_started)


def check_process() -> None:
    """A fork copies none of JAX's threads, so a calculation in the copy would wait for them for ever."""
    if _forked_from_running_jax:
        raise InputError(
            "this process was forked after JAX had started, and would hang. Start workers with "
            'multiprocessing.get_context("spawn"), or pass all the values to one call as an array.'
        )
