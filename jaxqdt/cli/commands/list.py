"""jaxqdt list"""

import textwrap
from argparse import Namespace

import numpy as np

from jaxqdt.atoms.isotopes import atomic_data
from jaxqdt.files.formats import table_text
from jaxqdt.potentials.library import BUILT_IN, built_in


def _paragraph(text: str) -> str:
    return textwrap.fill(text, 110, initial_indent="    ", subsequent_indent="      ")


def run(options: Namespace) -> None:
    data = atomic_data()
    columns = {"isotope": np.array(list(data["atom"]))}
    for name in ("statistics", "nuclear_spin", "mass_u", "A_hfs_MHz"):
        columns[name] = np.array([str(atom[name]) for atom in data["atom"].values()])
    print(table_text(columns))
    print(_paragraph(f"Masses: {data['source_mass']}."))
    print(_paragraph(f"Hyperfine constants and g factors: {data['source_hyperfine_and_g']}."))

    print("\nPotentials. The first for a pair of elements is its default.")
    described = set()
    for name, (file, _) in BUILT_IN.items():
        document = built_in(name).document
        print(f"  {name}")
        if file not in described:
            described.add(file)
            print(_paragraph(f"{document['source']}. Digits from {document['digits_from']}."))
        if "model" in document:
            print(_paragraph(f"Inner walls: {document['model'][document['default_model']]['origin']}."))
        if file == "Rb2":
            retardation = document.get("retardation")
            print(
                _paragraph(
                    f"Retardation: {retardation['source']}." if retardation else "Rb2 with a pure power-law tail."
                )
            )
