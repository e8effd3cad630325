"""Ultracold collisions by multichannel quantum defect theory, in JAX.

Importing jaxqdt switches JAX to float64. The names below load on first use, so that `jaxqdt --help` needs no JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxqdt.support import process as _process

__version__ = "0.1.0"

_process.use_float64()
_process.watch_forks()

# A new export goes in both lists. The first is for editors and type checkers, and a test keeps the two equal.
if TYPE_CHECKING:
    from jaxqdt import angular as angular
    from jaxqdt.errors import AccuracyWarning as AccuracyWarning
    from jaxqdt.errors import BroadResonanceWarning as BroadResonanceWarning
    from jaxqdt.errors import CalculationError as CalculationError
    from jaxqdt.errors import InputError as InputError
    from jaxqdt.errors import PotentialWarning as PotentialWarning
    from jaxqdt.files.measurements import Measurement as Measurement
    from jaxqdt.files.measurements import read_measurements as read_measurements
    from jaxqdt.fitting.loss import make_loss as make_loss
    from jaxqdt.fitting.optimise import fit as fit
    from jaxqdt.observables.adiabats import adiabatic_curves as adiabatic_curves
    from jaxqdt.observables.bound import bound_levels as bound_levels
    from jaxqdt.observables.matrices import matrices as matrices
    from jaxqdt.observables.photoassociation import franck_condon as franck_condon
    from jaxqdt.observables.plans import plan as plan
    from jaxqdt.observables.resonances import resonances as resonances
    from jaxqdt.observables.rf import rf_spectrum as rf_spectrum
    from jaxqdt.observables.scattering import scatter as scatter
    from jaxqdt.observables.thermal import thermal_rates as thermal_rates
    from jaxqdt.observables.threshold import effective_range as effective_range
    from jaxqdt.observables.threshold import fields_where as fields_where
    from jaxqdt.observables.totals import total_rates as total_rates
    from jaxqdt.observables.uncertainty import uncertainty as uncertainty
    from jaxqdt.observables.wavefunctions import wavefunction as wavefunction
    from jaxqdt.pair import Pair as Pair
    from jaxqdt.potentials.tabulated import tabulated_curve as tabulated_curve
    from jaxqdt.solver.settings import Settings as Settings
    from jaxqdt.systems.aligned import aligned_dipoles as aligned_dipoles
    from jaxqdt.systems.boundary import ShortRange as ShortRange
    from jaxqdt.systems.examples import ion_atom_model as ion_atom_model
    from jaxqdt.systems.examples import two_channel_rb85 as two_channel_rb85
    from jaxqdt.systems.model import Model as Model
    from jaxqdt.systems.shielded import shielded_molecules as shielded_molecules

_EXPORTS = {
    "AccuracyWarning": "errors",
    "BroadResonanceWarning": "errors",
    "CalculationError": "errors",
    "InputError": "errors",
    "PotentialWarning": "errors",
    "Measurement": "files.measurements",
    "read_measurements": "files.measurements",
    "tabulated_curve": "potentials.tabulated",
    "Model": "systems.model",
    "ShortRange": "systems.boundary",
    "Pair": "pair",
    "ion_atom_model": "systems.examples",
    "two_channel_rb85": "systems.examples",
    "Settings": "solver.settings",
    "bound_levels": "observables.bound",
    "effective_range": "observables.threshold",
    "fields_where": "observables.threshold",
    "franck_condon": "observables.photoassociation",
    "matrices": "observables.matrices",
    "plan": "observables.plans",
    "resonances": "observables.resonances",
    "rf_spectrum": "observables.rf",
    "scatter": "observables.scattering",
    "thermal_rates": "observables.thermal",
    "uncertainty": "observables.uncertainty",
    "wavefunction": "observables.wavefunctions",
    "aligned_dipoles": "systems.aligned",
    "shielded_molecules": "systems.shielded",
    "total_rates": "observables.totals",
    "adiabatic_curves": "observables.adiabats",
    "fit": "fitting.optimise",
    "make_loss": "fitting.loss",
}

if not TYPE_CHECKING:  # hidden, so that a checker reports a misspelt name
    __all__ = list(_EXPORTS)

    def __getattr__(name: str) -> Any:
        if name == "angular":
            return importlib.import_module("jaxqdt.angular")
        if name not in _EXPORTS:
            raise AttributeError(f"module 'jaxqdt' has no attribute {name!r}")
        return getattr(importlib.import_module(f"jaxqdt.{_EXPORTS[name]}"), name)


def __dir__() -> list[str]:
    return list(_EXPORTS)
