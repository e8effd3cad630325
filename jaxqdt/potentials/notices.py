"""What a user should know about a potential before trusting its numbers. Each notice is given once."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from jaxqdt.errors import PotentialWarning

if TYPE_CHECKING:
    from jaxqdt.potentials.library import Potential

# Below some 30 GHz a level feels the tail and the phase, which a model has right. Deeper, it feels the well's shape.
_MODEL_DEPTH_MHZ = 30_000.0
_given: set[str] = set()
_is_silent = ContextVar("is_silent", default=False)


def announce(potential: "Potential", lmax: int | None) -> None:
    """Say that the potential is a model, what its fit warned of, and that it needs more partial waves."""
    document = potential.document
    if potential.is_model:
        miss = potential.typical_miss_G
        _say(
            f"{potential.name} is a {potential.standing}, with stand-in wells for use near threshold only"
            + (f"; it typically misses a resonance by {miss:.2g} G." if miss else ".")
        )
    for message in document.get("fit", {}).get("warnings", []):
        _say(f"the fit that made {potential.name} warned: {message}")
    least = document.get("least_lmax", 0)
    if least and (lmax or 0) < least:
        _say(
            f"{document['pair']} needs the spin-spin coupling even for its broad resonances, which lie gauss away "
            f"without it. Give lmax = {least} or more (--lmax {least})."
        )


def warn_of_depth(hamiltonian: Any, depth_MHz: float) -> None:
    """For a search of levels down to this depth, of any Hamiltonian."""
    potential = getattr(hamiltonian, "potential", None)
    if potential is None or depth_MHz <= _MODEL_DEPTH_MHZ:
        return
    if potential.is_model or potential.document["form"] == "lennard_jones":
        _say(
            f"{potential.name} has stand-in wells, so its levels deeper than {_MODEL_DEPTH_MHZ / 1e3:g} GHz "
            "are not those of the real molecule. Give a spectroscopic potential file for them."
        )


@contextmanager
def silenced() -> Iterator[None]:
    """For pairs that the user did not ask for."""
    token = _is_silent.set(True)
    try:
        yield
    finally:
        _is_silent.reset(token)


def forget() -> None:
    """Give each notice again, as a new command must."""
    _given.clear()


def _say(message: str) -> None:
    if message not in _given and not _is_silent.get():
        _given.add(message)
        warnings.warn(message, PotentialWarning, stacklevel=4)  # the caller of Pair
