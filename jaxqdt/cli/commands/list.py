"""jaxqdt list"""

import sys
from argparse import Namespace

import numpy as np

from jaxqdt.atoms.isotopes import atomic_data, isotope_table
from jaxqdt.cli.output import paragraph, print_table
from jaxqdt.files.formats import Columns
from jaxqdt.potentials.library import BUILT_IN, Potential, built_in, is_default
from jaxqdt.potentials.provenance import recalled_inputs, rms_miss_G, sources
from jaxqdt.systems.polar_molecules import molecular_data, polar_molecule

_LEGEND = (
    "published: the authors' curves. model: stand-in wells with the right tail, for use near threshold only. "
    "calibrated: a few parameters were fitted here to measurements. rms_miss_G is the miss of each feature in a fit "
    "that left it out, or without a fit the miss of the known positions. model_recalled counts the rows and "
    "constants that came from a language model's memory."
)


def _paragraph(text: str) -> str:
    return paragraph(text, sys.stdout, "    ", "      ")


def run(options: Namespace) -> None:
    data = atomic_data()
    columns = {"isotope": np.array(list(isotope_table()))}
    for name in ("statistics", "nuclear_spin", "mass_u", "A_hfs_MHz"):
        columns[name] = np.array([str(atom.get(name, "")) for atom in isotope_table().values()])
    print_table(columns, sys.stdout)
    print(_paragraph(f"Masses: {data['source_mass']}."))
    print(_paragraph(f"Hyperfine constants and g factors: {data['source_hyperfine_and_g']}."))
    mass, spin = (data["spinless"][key] for key in ("source_mass", "source_spin"))
    print(_paragraph(f"Atoms without electron spin: masses from {mass}; nuclear spins {spin}."))

    _print_molecules()

    potentials = sorted(map(built_in, BUILT_IN), key=lambda potential: potential.document["pair"])
    print()
    print_table(_summary(potentials), sys.stdout)
    print(f"{_paragraph(_LEGEND)}\n\nSources")
    described = set()
    for potential in potentials:
        print(f"  {potential.name}")
        for source in sources(potential):
            if source not in described:  # the variants of one pair share most of theirs
                described.add(source)
                print(_paragraph(source))
        if potential.name == "Rb2-unretarded":
            print(_paragraph("Rb2 with a pure power-law tail."))


def _print_molecules() -> None:
    molecules = list(map(polar_molecule, molecular_data()))
    names = {"molecule": "name", "statistics": "statistics", "dipole_D": "dipole_D", "C6": "C6"}
    print()
    print_table({name: np.array([getattr(one, key) for one in molecules]) for name, key in names.items()}, sys.stdout)
    print(
        _paragraph("C6 is in atomic units. Its electronic part is model-recalled, and the rest is from the rotation.")
    )
    for name, row in molecular_data().items():
        print(_paragraph(f"{name}: {row['source']}."))


def _summary(potentials: list[Potential]) -> Columns:
    misses = [rms_miss_G(potential) for potential in potentials]
    columns = {
        "potential": [potential.name for potential in potentials],
        "default": ["yes" * is_default(potential.name) for potential in potentials],
        "standing": [potential.standing for potential in potentials],
        "rms_miss_G": ["" if miss is None else f"{miss:.2g}" for miss in misses],
        "model_recalled": [recalled_inputs(potential) for potential in potentials],
    }
    return {name: np.array(cells) for name, cells in columns.items()}
