"""C6, a_singlet and a_triplet from all the rubidium data: two isotopes, their mixture, and s, p and d waves."""

from pathlib import Path

import jaxqdt as qdt

files = [Path(__file__).parent / f"data/{name}.csv" for name in ("Rb87", "Rb85", "Rb85Rb87")]
print(qdt.fit(files, ["C6", "a_singlet", "a_triplet"], model_error_G=0.3, window_G=5, progress=True))
