"""Values as scientific Python users pass them, and what importing jaxqdt does to a process."""

import ast
import dataclasses
import functools
import os
import pickle
import subprocess
import sys

import astropy.constants as constants
import astropy.units as u
import jax
import numpy as np
import pandas as pd
import pint
import pytest
import xarray
from astropy.table import Column, MaskedColumn
from astropy.utils.masked import Masked
from cases import ROOT

import jaxqdt as qdt
from jaxqdt.support.inputs import as_real

ureg = pint.UnitRegistry()
MHZ_IN_UK = 6.62607015e-34 / 1.380649e-23 * 1e12
BOHR_IN_NM = 0.0529177211


@pytest.mark.core
@pytest.mark.parametrize("quantity", [u.Quantity, ureg.Quantity], ids=["astropy", "pint"])
def test_a_quantity_is_converted_to_the_unit_in_the_name(quantity):
    for name, number, unit, expected in [
        ("field_G", [10, 20], "mT", [100, 200]),
        ("field_G", 5, "mG", 5e-3),
        ("energy_uK", 500, "nK", 0.5),
        ("energy_uK", 1, "MHz", MHZ_IN_UK),
        ("energy_uK", 1.380649e-29, "J", 1),
        ("depth_MHz", MHZ_IN_UK, "uK", 1),
        ("depth_MHz", 1, "1/cm", 29979.2458),
        ("trap_kHz", 100, "Hz", 0.1),
        ("V_hartree", 27.211386246, "eV", 1),
        ("a_bohr", BOHR_IN_NM, "nm", 1),
        ("reduced_mass_u", 1.660539067e-27, "kg", 1),
        ("slope_MHz_per_G", 28, "GHz/T", 2.8),
        ("strength_bohr_G", BOHR_IN_NM, "nm*mT", 10),
        ("C6", 50, "percent", 0.5),
    ]:
        assert as_real(quantity(number, unit), name) == pytest.approx(expected, rel=1e-8), (name, unit)
    nested = [(0, quantity(2, "mT")), (quantity(3, "G"), 0)]
    assert as_real(nested, "field_G") == pytest.approx(np.array([[0, 20], [3, 0]]))
    assert as_real(quantity(BOHR_IN_NM, "nm"), "a_triplet", unit="bohr") == pytest.approx(1)

    for name, value, message in [
        ("field_G", quantity(1, "K"), "cannot be converted to G"),
        ("field_G", quantity(1, ""), "cannot be converted to G"),
        ("energy_uK", quantity(780, "nm"), "cannot be converted to uK"),
        ("trap_kHz", quantity(1, "rad/s"), "cannot be converted to kHz"),
        ("C6", quantity(1, "eV"), "plain number"),
        ("r_m", quantity(1, "nm"), "plain number"),
        ("field_G", [10, quantity(20, "mT")], "mixes"),
    ]:
        with pytest.raises(qdt.InputError, match=message):
            as_real(value, name)


@pytest.mark.core
@pytest.mark.filterwarnings("ignore:field_G was multiplied")
def test_containers_keep_their_units_and_masks():
    for field in [
        Column([16.0], unit="mT"),
        MaskedColumn([16.0], unit="mT"),
        xarray.DataArray([16.0], attrs={"units": "mT"}),
        xarray.DataArray([16.0] * ureg.mT),
        pd.Series([16.0 * u.mT], dtype=object),
        pd.Series([160.0]),
        np.ma.array([160.0]),
    ]:
        array = as_real(field, "field_G")
        assert type(array) is np.ndarray and array == pytest.approx([160])
    hidden = np.ma.array([1.0, 2.0], mask=[False, True])
    for field in [hidden, list(hidden), ureg.Quantity(hidden, "G"), Masked([1, 2] * u.G, hidden.mask)]:
        with pytest.raises(qdt.InputError, match="masked"):
            as_real(field, "field_G")
    with pytest.raises(qdt.InputError, match="furlong"):
        as_real(xarray.DataArray([1.0], attrs={"units": "furlong"}), "field_G")
    with pytest.raises(qdt.InputError, match="equal length"):
        as_real([1, [2, 3]], "field_G")


def test_settings_take_quantities():
    settings = qdt.Settings(r_max_bohr=500 * constants.a0, max_field_G=0.1 * u.T, max_energy_uK=1 * ureg.mK)
    assert (settings.r_max_bohr, settings.max_field_G, settings.max_energy_uK) == pytest.approx((500, 1000, 1000))
    assert settings in {settings}


def test_observables_take_quantities():
    pair = qdt.Pair("Rb85:2,-2", "Rb85:2,-2", potential="Rb2")
    assert qdt.scatter(pair, 16 * u.mT).scattering_length_bohr.real == pytest.approx(563.80, abs=0.01)
    assert qdt.scatter(pair, 160.0, 500 * u.nK).scattering_length_bohr.real == pytest.approx(570.00, abs=0.01)
    assert qdt.resonances(pair, [10, 20] * u.mT).field_G == pytest.approx([155.21], abs=0.01)


@dataclasses.dataclass
class Well:
    """Not hashable, like every dataclass that can change."""

    sigma: float

    def __call__(self, r, params, scale=1.0):
        return scale * params["C6"] / r**6 * ((self.sigma / r) ** 6 - 1)


def well_model(function):
    return qdt.Model(function, reduced_mass_u=42.0, params={"C6": 4700.0})


def depth(model, points=1):
    """Of a 12-6 well with sigma = 10, for which it is C6 / (4 sigma^6)."""
    return -model.hamiltonian.radial(model.params, np.full(points, 10 * 2 ** (1 / 6)))[0, 0]


@pytest.mark.core
def test_any_callable_is_a_potential_and_pickles():
    well = Well(10.0)
    for function in (well, well.__call__, functools.partial(well, scale=1), lambda r, p: well(r, p)):
        copy = pickle.loads(pickle.dumps(well_model(function).replace(C6=4000.0)))
        assert jax.jit(depth)(copy) == pytest.approx(1e-3)
    assert jax.grad(depth)(copy).params["C6"] == pytest.approx(1 / 4e6)
    for model in (qdt.two_channel_rb85(), qdt.ion_atom_model()):
        copy = pickle.loads(pickle.dumps(model))
        assert repr(copy) == repr(model) and np.array_equal(copy.thresholds_MHz(150.0), model.thresholds_MHz(150.0))


def test_a_model_keeps_the_values_that_it_first_saw():
    well = Well(10.0)
    model = well_model(well)
    well.sigma = 11.0
    assert depth(model, points=5000) == pytest.approx(4700 / 4e6)  # another length compiles anew
    assert depth(well_model(well)) < 0.9 * 4700 / 4e6
    with pytest.raises(qdt.InputError, match="global that it reads has changed"):
        depth(pickle.loads(pickle.dumps(model)))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda r: -1 / r**6, r"takes \(r\). It is called as f\(r, params\)"),
        (lambda r, C6, sigma: -C6 / r**6, r"takes \(r, C6, sigma\)"),
        (lambda r, C6: -C6 / r**6, "dict of parameters"),
        (lambda p, r: -p["C6"] / r**6, "dict of parameters"),
        (lambda r, p: -p.C6 / r**6, "dict of parameters"),
        (lambda r, p: -np.exp(-r), "jax.numpy"),
        (lambda r, p: None, "returns a NoneType"),
        ("Rb2", "Give a function"),
    ],
)
def test_a_wrong_function_is_explained(function, message):
    with pytest.raises(qdt.InputError, match=message):
        well_model(function)


def test_fit_takes_a_dataframe():
    sheet = pd.DataFrame([{"state_a": "Rb85:2,-2", "state_b": "Rb85:2,-2", "field_G": 155.04, "sigma_G": 0.02}])
    assert qdt.fit(sheet, ["a_triplet"], potential="Rb2").values["a_triplet"] == pytest.approx(-388.80, abs=0.01)


def test_an_editor_sees_every_export():
    tree = ast.parse((ROOT / "jaxqdt/__init__.py").read_text())
    block = next(node for node in tree.body if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING")
    seen = {alias.asname: line.module for line in block.body for alias in line.names}
    assert seen.pop("angular") == "jaxqdt" and qdt.angular.wigner_3j(0, 0, 0, 0, 0, 0) == 1
    assert seen == {name: f"jaxqdt.{module}" for name, module in qdt._EXPORTS.items()}
    assert all(hasattr(qdt, name) for name in qdt.__all__)


FORKS = """
import multiprocessing, os
before = dict(os.environ)
import jaxqdt as qdt
assert dict(os.environ) == before
import jax.numpy as jnp

def work(field):
    pair = qdt.Pair("Rb85:2,-2", "Rb85:2,-2", potential="Rb2")
    return float(qdt.scatter(pair, field).scattering_length_bohr.real)

def in_worker():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(work, [160.0]).get(timeout=200)

qdt.Pair("Rb85:2,-2", "Rb85:2,-2", potential="Rb2")
print(round(in_worker(), 1))
print(jnp.ones(1).dtype)
try:
    in_worker()
except qdt.InputError as error:
    print(error)
"""


@pytest.mark.core
def test_import_leaves_the_environment_alone_and_a_late_fork_is_refused():
    environment = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    done = subprocess.run([sys.executable, "-c", FORKS], env=environment, capture_output=True, text=True, check=True)
    length, dtype, error = done.stdout.splitlines()
    assert (length, dtype) == ("563.8", "float64") and '"spawn"' in error
