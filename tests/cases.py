"""Systems and reference tables that several test files use."""

import csv
from itertools import groupby
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxqdt as qdt
from jaxqdt.support.units import DALTON

ROOT = Path(__file__).parents[1]
COUPLED = qdt.Settings(method="coupled")
DIRECT = qdt.Settings(fast=False)


def rb85(**options):
    return qdt.Pair("Rb85:2,-2", "Rb85:2,-2", potential="Rb2-unretarded", **options)


def rb87(**options):
    return qdt.Pair("Rb87:1,1", "Rb87:1,1", potential="Rb2-unretarded", **options)


def mixture(**options):
    return qdt.Pair("Rb87:1,-1", "Rb85:2,-2", potential="Rb2-unretarded", **options)


def reference_rows(name):
    with open(ROOT / "tests/data/reference" / f"{name}.csv", newline="") as file:
        return list(csv.DictReader(file))


def reference_cases(name):
    """One test parameter for each collision. Of those with lmax, the quick ones share a basis of 28 channels."""
    cases = []
    for key, rows in groupby(reference_rows(name), lambda row: tuple(row.values())[:6]):
        a, b, potential, l, ml, lmax = key
        options = {"potential": potential, "l": int(l), "ml": int(ml), "lmax": int(lmax) if lmax else None}
        rows = list(rows)
        marks = [pytest.mark.core] if a == b == "Rb85:2,-2" and not lmax else []
        if lmax and not (a == b and a.startswith("Rb85") and lmax == "2"):
            marks = [pytest.mark.slow]
        cases.append(pytest.param((a, b, options), rows, id=f"{a}+{b} l={l} ml={ml} lmax={lmax}", marks=marks))
    return cases


def column(rows, name):
    return np.array([float(row[name] or "nan") for row in rows])


SECH_MASS, SECH_RANGE = 500.0, 10.0


def _sech_well(r, p):
    return -p["s"] * (p["s"] + 1) / (2 * SECH_MASS * SECH_RANGE**2) / jnp.cosh(jnp.minimum(r / SECH_RANGE, 300)) ** 2


def sech_well(s=2.5):
    """The Poeschl-Teller well. Its levels have kappa = (s - n) / range for odd n."""
    return qdt.Model(_sech_well, reduced_mass_u=SECH_MASS / DALTON, params={"s": s})


def van_der_waals(l=0, wall=20.0):
    """A pure r^-6 tail outside a hard wall, with the mass and C6 of rubidium."""
    return qdt.Model(_dispersion, reduced_mass_u=VDW_MASS / DALTON, params={"C6": VDW_C6}, l=l, hard_wall_bohr=wall)


def _dispersion(r, p):
    return -p["C6"] / r**6


VDW_MASS, VDW_C6 = 77000.0, 4700.0
VDW_BETA = (2 * VDW_MASS * VDW_C6) ** 0.25
