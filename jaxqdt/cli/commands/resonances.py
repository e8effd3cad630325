"""jaxqdt resonances"""

import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

import jaxqdt
from jaxqdt.cli import quantities
from jaxqdt.cli.checks import check
from jaxqdt.cli.curves import length_curve
from jaxqdt.cli.entrances import Entrance, covers_many_states, entrances_from, state_pairs
from jaxqdt.cli.options import check_paths, plot_labels, settings_from
from jaxqdt.cli.output import output_format, say_what_was_used, write_list
from jaxqdt.errors import BroadResonanceWarning, CalculationError, InputError
from jaxqdt.files.formats import Columns
from jaxqdt.solver.settings import Settings
from jaxqdt.support.progress import stage

_SAMPLED_FIELDS = 33
_MOST_NAMED = 4  # pairs of states in one warning
_searched = threading.local()  # the pair of states that each thread is at


class Search:
    """One range of fields, searched in every entrance channel that was asked for."""

    def __init__(self, options: Namespace) -> None:
        self.options = options
        self.limits, self.energy = quantities.field().range(options.field), quantities.energy().number(options.energy)
        self.length = None if options.where_a is None else quantities.Quantity("--where-a", {}).number(options.where_a)
        self.min_width = _bound(quantities.field("--min-width"), options.min_width)
        self.max_decay = _bound(quantities.field("--max-decay"), options.max_decay)
        self.min_a_res = _bound(quantities.Quantity("--min-a-res", {}), options.min_a_res)
        self.binding = None if options.binding is None else quantities.binding_MHz(options.binding)
        self.lists_poles = self.length is None and self.binding is None
        if not self.lists_poles and {self.min_width, self.max_decay, self.min_a_res} != {None}:
            option = "--binding" if self.binding else "--where-a"
            raise InputError(f"{option} lists no resonances, so their widths cannot narrow it. Drop one or the other.")
        if self.binding and self.energy:
            raise InputError("--binding and --energy both say at which energy to search. Drop one of them.")
        self.failures: list[str] = []

    def run(self, entrances: list[Entrance], settings: Settings) -> Columns:
        """The rows of all. Among many states, a failure is noted in `failures` and the rest is still returned."""
        if not covers_many_states(self.options):
            return _joined([self._rows(entrance, settings) for entrance in entrances])
        from jaxqdt._runtime.batching import side_by_side
        from jaxqdt.solver.preparation import sharing_kernels

        def attempt(entrance: Entrance) -> Columns | None:
            _searched.states = states = f"{entrance.state_a} {entrance.state_b}: "
            try:
                return self._rows(entrance, settings)
            except CalculationError as error:
                self.failures.append(f"{states}{error}")
                return None
            finally:
                advance()

        # A resonance needs a closed channel. One pair stays in any case, to give the columns.
        hopeful = [one for one in entrances if not self.lists_poles or self.energy or self._has_closed(one.pair)]
        hopeful = hopeful or entrances[:1]
        with (
            stage("pairs of states", len(hopeful)) as advance,
            sharing_kernels(entrance.pair for entrance in hopeful),
            _warnings_naming_states(),
        ):
            parts = [part for part in side_by_side(attempt, hopeful) if part is not None]
        if not parts:
            raise CalculationError(self.failures[0])
        return _joined(parts)

    def _has_closed(self, pair: Any) -> bool:
        return bool((pair.thresholds_MHz(np.linspace(*self.limits, _SAMPLED_FIELDS)) > 0).any())

    def _rows(self, entrance: Entrance, settings: Settings) -> Columns:
        return self._labelled(entrance, self._one(entrance.pair, settings))

    def _one(self, pair: Any, settings: Settings) -> Columns:
        if self.binding:
            from jaxqdt.observables.binding import fields_at_binding

            binding, sigma = self.binding
            return fields_at_binding(pair, binding, self.limits, sigma_MHz=sigma, settings=settings).columns()
        if self.length is None:
            return jaxqdt.resonances(pair, self.limits, self.energy, settings=settings).columns()
        from jaxqdt.observables.uncertainty import fields_where_sigma_G

        fields = jaxqdt.fields_where(pair, self.length, self.limits, self.energy, settings=settings)
        sigmas = fields_where_sigma_G(pair, self.length, fields, self.energy, settings)
        return {"field_G": fields, "a_re_bohr": np.full(len(fields), self.length), "sigma_G": sigmas}

    def _labelled(self, entrance: Entrance, columns: Columns) -> Columns:
        labels: dict[str, Any] = {"ml": entrance.ml} if self.options.ml == "all" else {}
        if covers_many_states(self.options):
            labels |= {"state_a": entrance.state_a, "state_b": entrance.state_b}
        rows = len(columns["field_G"])
        columns = {**columns, **{name: np.full(rows, label) for name, label in labels.items()}}
        # An empty column of labels would otherwise be one of numbers.
        return columns | ({"label": columns["label"].astype(str)} if "label" in columns else {})

    def narrowed(self, columns: Columns) -> Columns:
        """The rows that are wide and stable enough. A resonance that has no decay width does not decay."""
        wanted = np.ones(len(columns["field_G"]), bool)
        if self.min_width:
            wanted &= np.abs(_usable_width_G(columns)) >= self.min_width
        if self.max_decay is not None:
            wanted &= ~(columns["gamma_inel_G"] > self.max_decay)
        if self.min_a_res:
            wanted &= ~(columns["a_res_bohr"] < self.min_a_res)
        return {name: column[wanted] for name, column in columns.items()}


def _usable_width_G(columns: Columns) -> np.ndarray:
    return np.where(
        columns["width_ok"] | np.isnan(columns["width_common_G"]), columns["width_G"], columns["width_common_G"]
    )


def _joined(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


@contextmanager
def _warnings_naming_states() -> Iterator[None]:
    """Many pairs of states have a resonance too broad to list, so those warnings are joined into one."""
    too_broad: list[str] = []

    def show(text: Warning | str, category: type[Warning], *rest: Any) -> None:
        states = getattr(_searched, "states", "")
        if category is BroadResonanceWarning:
            too_broad.append(states.removesuffix(": "))
        else:
            original(f"{states}{text}", category, *rest)

    with warnings.catch_warnings():
        original, warnings.showwarning = warnings.showwarning, show  # type: ignore[assignment]
        yield
    if pairs := sorted(set(too_broad)):
        named = "; ".join(pairs[:_MOST_NAMED]) + (f" and {len(pairs) - _MOST_NAMED} more" * (len(pairs) > _MOST_NAMED))
        message = f"resonances too broad to characterise are left out for {named}. A search of one pair names them."
        warnings.warn(message, BroadResonanceWarning, stacklevel=1)


def _bound(quantity: quantities.Quantity, text: str | None) -> float | None:
    value = None if text is None else quantity.number(text)
    if value is not None and value < 0:
        raise InputError(f"{quantity.option} is {text}, but it bounds a size. Give 0 or more.")
    return value


def run(options: Namespace) -> None:
    search, settings = Search(options), settings_from(options)
    kind = output_format(options)
    check_paths(options)
    entrances = entrances_from(options)
    pair = entrances[len(entrances) // 2].pair  # of several projections, ml = 0

    found = search.run(entrances, settings)
    columns = search.narrowed(found)
    write_list(_for_reading(columns) if kind == "table" else columns, options, pair)
    say_what_was_used(pair, options)
    if not options.quiet:
        remarks = _remarks(search, entrances, len(found["field_G"]), len(columns["field_G"]))
        for remark in remarks + _remarks_on_widths(columns):
            print(remark, file=sys.stderr)
    if options.plot:
        _plot(search, pair, columns, settings)
    if search.failures:
        raise CalculationError(
            f"{len(search.failures)} of {len(entrances)} pairs of states failed and are missing from the table. "
            + " ".join(search.failures)
        )
    if options.check:

        def positions_mG(other: Settings) -> np.ndarray:
            return 1e3 * search.run(entrances, other)["field_G"]

        check(positions_mG, 1e3 * found["field_G"], settings, "a position", "mG")


def _has_misleading_width(columns: Columns) -> np.ndarray:
    if "width_ok" not in columns:
        return np.zeros(len(columns["field_G"]), bool)
    return np.isfinite(columns["width_G"]) & ~columns["width_ok"]


def _for_reading(columns: Columns) -> Columns:
    """With the width on the common background beside a width that misleads."""
    if not _has_misleading_width(columns).any():
        return columns
    return {name: columns[name] for name in ("field_G", "width_G", "width_common_G", *columns)}


def _remarks_on_widths(columns: Columns) -> list[str]:
    rows = np.flatnonzero(_has_misleading_width(columns))
    if len(rows) > _MOST_NAMED:
        return [f"width_G means nothing for {len(rows)} resonances, where width_ok is False: read width_common_G"]
    remarks = []
    for row in rows:
        field, width, common = (columns[name][row] for name in ("field_G", "width_G", "width_common_G"))
        remarks.append(f"at {field:.2f} G a width_G of {width:.4g} G means nothing: a_bg changes too much over it")
        if np.isfinite(common) and not np.isclose(common, width):
            remarks.append(f"on the background that it shares with its neighbours, that pole is {common:.3g} G wide")
        else:
            remarks.append("it shares no steady background with a neighbour either, so read its strength")
    return remarks


def _remarks(search: Search, entrances: list[Entrance], found: int, kept: int) -> list[str]:
    options, remarks = search.options, []
    if covers_many_states(options):
        searched = {(entrance.state_a, entrance.state_b) for entrance in entrances}
        if len(searched) < len(state_pairs(options)):
            l = options.l or 0
            remarks.append(f"two atoms in one state have no l = {l} wave and are left out: try --l {1 - l % 2}")
    if not found:
        remarks.append(f"nothing found from {search.limits[0]:g} to {search.limits[1]:g} G")
    elif kept < found:
        remarks.append(f"{found - kept} of {found} resonances are left out as too narrow or too lossy")
    return remarks


def _plot(search: Search, pair: Any, columns: Columns, settings: Settings) -> None:
    options = search.options
    if covers_many_states(options):
        from jaxqdt.plots.states import plot_states

        plot_states(columns, search.limits, title=f"{options.state_a} + {options.state_b}", path=options.plot)
        return
    from jaxqdt.plots.levels import plot_resonances

    curve, labels = length_curve(pair, search.limits, columns["field_G"], search.energy, settings), plot_labels(pair)
    if options.ml == "all" and labels["l"]:
        labels["title"] += "\nwith the resonances of every m_l"
    if search.binding:
        labels["title"] += f", bound by {options.binding}"
        columns = {"field_G": columns["field_G"], "a_re_bohr": columns["a_bohr"]}
    plot_resonances(curve, columns, **labels, path=options.plot)
