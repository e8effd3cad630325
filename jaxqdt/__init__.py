"""Ultracold collisions by multichannel quantum defect theory, in JAX.

Importing jaxqdt switches JAX to float64. The names below load on first use, so that `jaxqdt --help` needs no JAX.
"""

import importlib
import os
import sys
from typing import Any

__version__ = "0.1.0"

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

_EXPORTS = {
    "AccuracyWarning": "errors",
    "CalculationError": "errors",
    "InputError": "errors",
    "Measurement": "files.measurements",
    "read_measurements": "files.measurements",
    "tabulated_curve": "potentials.tabulated",
    "Model": "channels.model",
    "Pair": "channels.pair",
    "ion_atom_model": "channels.examples",
    "two_channel_rb85": "channels.examples",
    "Settings": "propagation.settings",
    "bound_levels": "observables.bound",
    "effective_range": "observables.threshold",
    "fields_where": "observables.threshold",
    "franck_condon": "observables.photoassociation",
    "matrices": "observables.matrices",
    "resonances": "observables.resonances",
    "scatter": "observables.scattering",
    "thermal_rates": "observables.thermal",
    "wavefunction": "observables.wavefunctions",
    "fit": "fitting.optimise",
    "make_loss": "fitting.loss",
}
__all__ = list(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module 'jaxqdt' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxqdt.{_EXPORTS[name]}"), name)


def __dir__() -> list[str]:
    return __all__
