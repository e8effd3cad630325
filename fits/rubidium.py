"""C6 of rubidium: from 87Rb with C8 held and with C8 free, and from two isotopes and their mixture."""

from pathlib import Path

import jaxqdt as qdt

files = [Path(__file__).parent / f"data/{name}.csv" for name in ("Rb87", "Rb85", "Rb85Rb87")]
for vary in ("C6,a_singlet,a_triplet", "C6,C8,a_singlet,a_triplet"):
    print(qdt.fit(files[0], vary, model_error_G="auto"), end="\n\n")
print(qdt.fit(files, "C6,a_singlet,a_triplet", model_error_G=0.3, window_G=5))
