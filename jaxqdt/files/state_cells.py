"""The two states of a row, from one column for each, from one for both, or from columns of isotopes, f and m_f."""

import re
from collections.abc import Collection, Mapping
from functools import lru_cache

from jaxqdt.atoms.isotopes import isotope
from jaxqdt.atoms.notation import split_state
from jaxqdt.atoms.states import parse_pair
from jaxqdt.errors import InputError

# Between two atoms: a plus that is no sign of m_f, or the place where one bracket closes and the next opens.
_BETWEEN = re.compile(r"(?<=[^\s,;=:|(\[])\s*[+⊕⊗]\s*(?!\s|\d(?:/2|\.5)?\s*(?:[>⟩)\]]|$))|(?<=[>⟩)])\s*(?=[|(])")


def missing_states(names: Collection[str]) -> list[str]:
    """Those of state_a and state_b for which no column could name an isotope."""
    return [f"state_{side}" for side in "ab" if not {"state", "atom", f"state_{side}", f"atom_{side}"} & {*names}]


def states_in(cells: Mapping[str, str]) -> tuple[str, str]:
    """In the form Rb87:1,1. `cells` holds the filled ones, by the names of `columns.STATE_PARTS`."""
    return _canonical(_text_of(cells, "a"), _text_of(cells, "b"))


def _text_of(cells: Mapping[str, str], side: str) -> str:
    def part(name: str) -> str:
        both = _BETWEEN.split(cells.get(name, ""))
        shared = both["ab".index(side)] if len(both) == 2 else cells.get(name, "")
        return cells.get(f"{name}_{side}", shared)

    state, atom = part("state"), part("atom")
    (name, label), (other_name, other_label) = split_state(state), split_state(atom)
    if name and other_name and f"atom_{side}" in cells and isotope(name) != isotope(other_name):
        raise InputError(f"the state {state} does not belong to the atom {atom}. Correct one of them.")
    if name and label:
        return state
    if not (name or other_name):
        if not (state or atom):
            raise InputError(f"there is no state_{side}. Fill it in, or begin the row with # if it is a note.")
        return atom or state
    if label and other_label and label != other_label:
        raise InputError(f"the state is given twice, as {state} and as {atom}. Keep one.")
    label = label or other_label or ",".join(filter(None, (part("f"), part("mf")))) * bool(part("mf"))
    if part("mf") and label == part("mf") and not isotope(name or other_name).is_spinless:
        raise InputError(f"m_f = {label} alone is no state of {name or other_name}. Add a column for f.")
    return f"{name or other_name}:{label}".removesuffix(":")


@lru_cache
def _canonical(text_a: str, text_b: str) -> tuple[str, str]:
    a, b = parse_pair(text_a, text_b)
    return str(a), str(b)
