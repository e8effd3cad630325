"""The entrance channels that one `resonances` command covers. An isotope with no state stands for all of its states."""

from argparse import Namespace
from itertools import product
from typing import Any, NamedTuple

from jaxqdt.atoms.isotopes import isotope
from jaxqdt.atoms.notation import split_state
from jaxqdt.atoms.states import State, feels_field, is_allowed, parse_state, states_of
from jaxqdt.cli.options import pair_from, plot_labels
from jaxqdt.errors import InputError


class Entrance(NamedTuple):
    pair: Any
    state_a: str  # in the order that the user gave
    state_b: str
    ml: int


def covers_many_states(options: Namespace) -> bool:
    return not (_names_a_state(options.state_a) and _names_a_state(options.state_b))


def _names_a_state(text: str) -> bool:
    return ":" in text or bool(split_state(text)[1])


def entrances_from(options: Namespace) -> list[Entrance]:
    """One for each pair of states and each projection ml."""
    if not feels_field(options.state_a, options.state_b):
        raise InputError(
            f"{options.state_a} + {options.state_b} does not feel the field, so it has no Feshbach resonances. "
            "Use `scan` for its scattering length, or `bound` for its levels."
        )
    if not covers_many_states(options):
        return _projections(options)
    if options.keep:
        raise InputError("--keep names the channels of one collision. Give both states, or drop --keep.")
    states = state_pairs(options)  # a wrong name is reported before JAX is loaded
    from jaxqdt.potentials.library import load_potential

    l = options.l or 0  # one wave for all, so that a column has one unit
    shared = vars(options) | {"l": l, "potential": load_potential(options.potential, *(s.atom for s in states[0]))}
    return [
        entrance
        for a, b in states
        if is_allowed(a, b, l)
        for entrance in _projections(Namespace(**shared | {"state_a": str(a), "state_b": str(b)}))
    ]


def state_pairs(options: Namespace) -> list[tuple[State, State]]:
    """Each once, since two atoms of one isotope have no order."""
    choices = [
        [parse_state(text)] if _names_a_state(text) else states_of(isotope(text))
        for text in (options.state_a, options.state_b)
    ]
    unique: dict[frozenset[State], tuple[State, State]] = {}
    for a, b in product(*choices):
        unique.setdefault(frozenset((a, b)), (a, b))
    return list(unique.values())


def _projections(options: Namespace) -> list[Entrance]:
    a, b = (str(parse_state(text)) for text in (options.state_a, options.state_b))
    if options.ml != "all":
        return [Entrance(pair_from(options), a, b, options.ml)]
    l = plot_labels(pair_from(options, 0))["l"]
    return [Entrance(pair_from(options, ml), a, b, ml) for ml in range(-l, l + 1)]
