"""Wall shifts that belong to one pair of isotopes, and the rule for the pairs that have none.

Corrections to mass scaling are, to first order, a sum of one term for each atom in proportion to 1 / mass. So the
shifts of all the isotope pairs of two elements lie on a plane in the two inverse masses, or for one element on a line.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from jaxqdt.atoms.isotopes import Isotope, atomic_data, isotope, isotope_table
from jaxqdt.atoms.states import atom_of

SPINS = ("singlet", "triplet")
GROUND = "ground"  # the one curve of a pair in which an atom has no electron spin


def elements_of(name: str) -> set[str]:
    """The elements in the name of a molecule, such as Rb2 or KRb-calibrated."""
    return set(re.findall("[A-Z][a-z]?", name))


def pair_name(a: Isotope, b: Isotope) -> str:
    """As K40_Rb87, the lighter first."""
    return "_".join(atom.name for atom in sorted((a, b), key=lambda atom: atom.mass))


def spins_of(molecule: str) -> tuple[str, ...]:
    """The names of a molecule's curves: one if either atom has no electron spin, and otherwise two."""
    spinless = {row["element"] for row in atomic_data()["spinless"]["atom"].values()}
    return (GROUND,) if elements_of(molecule) & spinless else SPINS


def wall_name(spin: str, pair: str = "") -> str:
    """The parameter that moves this curve's wall, for all isotopes or for one pair: wall_triplet_K39_K39, or wall."""
    return "_".join(filter(None, ("wall", spin * (spin != GROUND), pair)))


def length_name(spin: str) -> str:
    return "a" if spin == GROUND else f"a_{spin}"


def pairs_of_elements(elements: set[str]) -> dict[str, tuple[Isotope, Isotope]]:
    atoms = [isotope(name) for name, row in isotope_table().items() if row["element"] in elements]
    pairs = combinations_with_replacement(sorted(atoms, key=lambda atom: atom.mass), 2)
    return {pair_name(a, b): (a, b) for a, b in pairs if {a.element, b.element} == elements}


def isotope_pairs(a: Isotope, b: Isotope) -> dict[str, tuple[Isotope, Isotope]]:
    """Every pair of isotopes of the elements of a and b, by name."""
    return pairs_of_elements({a.element, b.element})


def measured_pairs(record: Mapping[str, Any]) -> set[str]:
    """The pairs of isotopes that have rows in the record of a fit."""
    rows = [(row["state_a"], row["state_b"]) for row in record.get("data", []) if "state_a" in row]
    return {pair_name(*map(atom_of, states)) for states in set(rows)}


def weights(listed: Sequence[str], a: Isotope, b: Isotope) -> dict[str, float]:
    """The shift of a + b as a weighted sum of those of the listed pairs.

    A listed pair has its own. Any other lies on the flattest plane that fits the listed ones. One listed pair makes no
    plane, and its shift stays its own.
    """
    if pair_name(a, b) in listed:
        return {pair_name(a, b): 1.0}
    if len(listed) < 2:
        return {}
    pairs, elements = isotope_pairs(a, b), sorted({a.element, b.element})

    def inverse_masses(atoms: Iterable[Isotope]) -> list[float]:
        return [sum(1 / atom.mass for atom in atoms if atom.element == element) for element in elements]

    known = np.array([inverse_masses(pairs[name]) for name in listed])
    centre = known.mean(axis=0)
    along_slopes = (inverse_masses((a, b)) - centre) @ np.linalg.pinv(known - centre, rcond=1e-9)
    return dict(zip(listed, (1 / len(listed) + along_slopes).tolist(), strict=True))


def parameters(table: Mapping[str, Any], a: Isotope, b: Isotope, spins: Iterable[str]) -> dict[str, float]:
    """The wall shifts of every isotope pair of these elements, from the [isotope_walls] of a file."""
    if not table:
        return {}
    values = {}
    for name, atoms in isotope_pairs(a, b).items():
        shares = weights(list(table), *atoms)
        for spin in spins:
            values[wall_name(spin, name)] = sum(share * table[pair].get(spin, 0.0) for pair, share in shares.items())
    return values
