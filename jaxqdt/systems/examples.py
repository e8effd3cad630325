"""Two ready-made models, which also show how to write one."""

from collections.abc import Mapping

import jax.numpy as jnp

from jaxqdt.atoms.isotopes import isotope
from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.units import DALTON
from jaxqdt.systems.model import Model

_YTTERBIUM_174_U = 173.9389  # model-recalled


def _lennard_jones_pair(r: AnyArray, p: Mapping[str, AnyArray]) -> AnyArray:
    well = p["C6"] / r**6 * ((p["sigma"] / r) ** 6 - 1)
    coupling = p["coupling"] * jnp.exp(-r)
    return jnp.array([[well, coupling], [coupling, well]])


def _linear_zeeman(field: AnyArray, p: Mapping[str, AnyArray]) -> AnyArray:
    return jnp.array([0.0, p["threshold_MHz"] + p["delta_mu_MHz_per_G"] * field])


def two_channel_rb85() -> Model:
    """The two-channel Lennard-Jones model of the 155 G resonance of 85Rb, from Sardar, Rakshit, Naskar and Deb.

    The article gives no threshold and no moment. The two here are stand-ins, chosen to give 155.041 G and a width of
    10.71 G, so the position is no prediction.
    """
    params = {
        "C6": 4700.0,
        "sigma": 10.075,
        "coupling": 0.203,
        "threshold_MHz": 2143.5714,
        "delta_mu_MHz_per_G": -3.267654,
    }
    return Model(
        _lennard_jones_pair,
        reduced_mass_u=isotope("Rb85").mass / DALTON / 2,
        thresholds_MHz=_linear_zeeman,
        params=params,
        identical=True,
        labels=("open", "closed"),
        name="two-channel Rb85",
    )


def _polarisation_well(r: AnyArray, p: Mapping[str, AnyArray]) -> AnyArray:
    return p["C4"] / r**4 * ((p["sigma"] / r) ** 4 - 1)


def ion_atom_model(l: int = 0) -> Model:
    """An r^-4 tail with the mass and the C4 of a 6Li atom and a 174Yb ion (model-recalled values).

    The r^-8 wall is invented, so the s-wave scattering length is not that of the real pair.
    """
    lithium = isotope("Li6").mass / DALTON
    mass = lithium * _YTTERBIUM_174_U / (lithium + _YTTERBIUM_174_U)
    return Model(_polarisation_well, reduced_mass_u=mass, params={"C4": 82.1, "sigma": 8.0}, l=l, name="ion-atom")
