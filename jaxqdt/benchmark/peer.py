"""MOLSCAT and FIELD, run with one process a core."""

import os
import re
import subprocess
from collections.abc import Callable
from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from jaxqdt.benchmark import rotor
from jaxqdt.benchmark.decks import ROTOR, USUAL_SEARCH, Keywords, rotor_deck, scattering_deck, search_deck
from jaxqdt.benchmark.processes import Timing, best_of, cores, timed
from jaxqdt.benchmark.workloads import POTENTIAL, Collision, Sweep
from jaxqdt.errors import CalculationError, InputError

MOLSCAT, FIELD = "molscat-Rb2", "field-Rb2"
BASIC = "molscat-basic"  # reads its potential from the deck

_NUMBER = r" +(-?\d\.\d+E[-+]\d+)"
_LENGTH_ROW = re.compile(r"^ +\d+ +(\d+) +(\d+)" + 3 * _NUMBER + " *$", re.MULTILINE)
_OPEN_CHANNEL = re.compile(r"^ +(\d+)" + _NUMBER + r" +\d+ +(\d+) +(\d+)(?: +\S+){2} *$", re.MULTILINE)
_S_ELEMENT = re.compile(r"^ +(\d+) +(\d+)" + 4 * _NUMBER + " *$", re.MULTILINE)
_CROSSING = re.compile(r"CONVERGED ON STATE NUMBER +\d+ AT +MAGNETIC Z FIELD = *(\S+)")


class Peer:
    def __init__(self, folder: str) -> None:
        self.folder = Path(folder).expanduser().resolve()
        for program in (MOLSCAT, FIELD):
            if not self.has(program):
                raise InputError(f"{folder!r} has no program {program}. Give the folder of {MOLSCAT} and {FIELD}.")

    def has(self, program: str) -> bool:
        return os.path.isfile(self.folder / program) and os.access(self.folder / program, os.X_OK)

    def program_for(self, collision: Collision) -> str | None:
        """molscat-<potential>, if the folder has it."""
        name = MOLSCAT if collision.potential == POTENTIAL else f"molscat-{collision.potential}"
        return name if self.has(name) else None

    def sample(self, sweep: Sweep, steps: Keywords | None = None) -> Timing:
        """The result is tan(delta), shaped (field, energy)."""
        fields, energies = sweep.sample_axes()
        shares = np.array_split(fields, min(cores(), len(fields)))
        program = self.program_for(sweep.collision) or MOLSCAT
        timing = self._run(program, [scattering_deck(sweep.collision, share, energies, steps) for share in shares])
        values = read_tan_delta(timing.result, sweep.collision.l, slowest_only=energies.size == 1)
        if len(values) != fields.size * energies.size:
            raise CalculationError(
                f"{program} gave {len(values)} of {fields.size * energies.size} points. "
                "Check that it is built with the basis for two alkali atoms."
            )
        return timing._replace(result=values.reshape(fields.size, energies.size))

    def cheapest_sample(self, sweep: Sweep, ladder: list[Keywords], agrees: Callable[[np.ndarray], bool]) -> Timing:
        """With the first settings whose result agrees, or with the last."""
        for steps in ladder:
            if agrees((timing := self.sample(sweep, steps)).result):
                break
        return timing

    def rotor_sample(self, energies_uK: np.ndarray, steps: Keywords = ROTOR) -> Timing:
        """One process. The result is the entrance's diagonal element of S."""
        timing = self._run(BASIC, [rotor_deck(energies_uK, steps)])
        found = [_entrance_element(block) for block in timing.result.split("OPEN CHANNEL   WVEC")[1:]]
        if len(found) != len(energies_uK):
            raise CalculationError(f"{BASIC} gave {len(found)} of {len(energies_uK)} S matrices.")
        return timing._replace(result=np.array(found))

    def search(self, collision: Collision, range_G: tuple[float, float], known_poles: np.ndarray) -> Timing:
        """The result is the poles. Those already known serve only to give every core an equal share."""
        poles = np.sort(known_poles)
        shares = np.array_split(np.arange(len(poles)), max(1, min(cores(), len(poles))))
        edges = [range_G[0], *((poles[share[0] - 1] + poles[share[0]]) / 2 for share in shares[1:]), range_G[1]]
        timing = self._run(FIELD, [search_deck(collision, *ends) for ends in pairwise(edges)])
        return timing._replace(result=np.array(_CROSSING.findall(timing.result), float))

    def usual_search(self, collision: Collision, range_G: tuple[float, float]) -> Timing:
        """One process, with settings that were not tuned for speed."""
        timing = self._run(FIELD, [search_deck(collision, *range_G, USUAL_SEARCH)])
        return timing._replace(result=np.array(_CROSSING.findall(timing.result), float))

    def _run(self, program: str, decks: list[str]) -> Timing:
        return best_of(lambda: timed(lambda: _side_by_side(self.folder / program, decks)))


def read_tan_delta(output: str, l: int, *, slowest_only: bool = False) -> np.ndarray:
    """MOLSCAT lists -tan(delta) / k^power for the slow channels. At one energy, the entrance is the slowest."""
    wave, power, k, real, imaginary = np.array(_LENGTH_ROW.findall(output), float).reshape(-1, 5).T
    return (-(real + 1j * imaginary) * k**power)[
        (wave == l) & (k < 1.01 * k.min(initial=np.inf) if slowest_only else True)
    ]


def _entrance_element(block: str) -> complex:
    """The rotor's S, from the table of open channels at one energy and the matrix under it."""
    number, _, l, level = np.array(_OPEN_CHANNEL.findall(block), float).reshape(-1, 4).T
    entrance = number[(level == rotor.ENTRANCE_LEVEL) & (l == rotor.ENTRANCE_L)]
    row, column, _, _, real, imaginary = np.array(_S_ELEMENT.findall(block), float).reshape(-1, 6).T
    return (real + 1j * imaginary)[np.isin(row, entrance) & (row == column)].sum()


def _side_by_side(program: Path, decks: list[str]) -> str:
    """The outputs, joined in the order of the decks."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
    with ExitStack() as stack:
        running = []
        for deck in decks:
            folder = Path(stack.enter_context(TemporaryDirectory(prefix="jaxqdt-peer-")))
            (folder / "input").write_text(deck)
            with open(folder / "input") as source, open(folder / "output", "w") as sink:
                try:
                    child = subprocess.Popen(
                        [program], stdin=source, stdout=sink, stderr=sink, cwd=folder, env=environment
                    )
                except OSError as error:
                    raise InputError(f"{program} does not start ({error.strerror}). Build it here.") from None
            stack.enter_context(child)
            stack.callback(child.kill)  # after a failure or an interruption; it spares a finished process
            running.append((child, folder / "output"))
        for child, output in running:
            if child.wait():
                last_line = output.read_text(errors="replace").strip().rpartition("\n")[2]
                raise CalculationError(f"{program.name} stopped with status {child.returncode}. {last_line}".strip())
        return "\n".join(output.read_text(errors="replace") for _, output in running)
