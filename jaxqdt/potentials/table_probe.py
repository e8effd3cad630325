"""Finding the tables inside a user's function, and how that function depends on them.

A `Model` sees only W(r, params). While W is traced under a probe, each table that it calls signs in, and adds
to its answer two terms with zero amplitudes. The derivatives by those amplitudes tell the rest.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.tracing import untraced

# Unlike a ContextVar, this is part of the key of JAX's caches, so that a probed trace is never used again.
_probe = jax.make_user_context(default_value=None)


@dataclass(eq=False)
class _Probe:
    chosen: AnyArray  # the number of the table that answers differently
    amplitudes: AnyArray  # of a constant, and of the table's own radius
    seen: list[Any] = field(default_factory=list)


class TableUse(NamedTuple):
    """How the curves of a potential depend on one table."""

    radii: np.ndarray  # (r, curve) at which the table is read
    gain: np.ndarray  # (r, curve): the change of each curve for a unit change of the table


def probed(table: Any, r: AnyArray, value: AnyArray) -> AnyArray:
    """What a table answers: its value, unless it is being probed."""
    probe = _probe.value
    if probe is None:
        return value
    if table not in probe.seen:
        probe.seen.append(table)
    return value + (probe.chosen == probe.seen.index(table)) * (probe.amplitudes[0] + probe.amplitudes[1] * r)


class TablesInside:
    """The tables that function(r, params) calls. It may scale a table and its radius, or add to it."""

    def __init__(
        self, function: Callable[[AnyArray, Mapping[str, AnyArray]], AnyArray], params: Mapping[str, float]
    ) -> None:
        self.tables: list[Any] = []

        def under_probe(
            r: AnyArray, chosen: AnyArray, amplitudes: AnyArray, params: Mapping[str, AnyArray]
        ) -> AnyArray:
            with _probe(_Probe(chosen, amplitudes, self.tables)):
                return function(r, params)

        number = jax.ShapeDtypeStruct((), np.float64)
        traced = jax.make_jaxpr(under_probe)(number, number, np.zeros(2), dict.fromkeys(params, number))
        self._traced = ClosedJaxpr(traced.jaxpr, untraced(traced.consts))

    def use_of(self, index: int, r: np.ndarray, params: Mapping[str, float]) -> TableUse:
        """For the diagonal elements of the function."""
        values = [np.float64(params[name]) for name in sorted(params)]
        with jax.ensure_compile_time_eval():
            gain, moment = np.moveaxis(np.asarray(self._responses(r, np.float64(index), values)), -1, 0)
        is_felt = np.isfinite(gain) & (gain != 0)
        radii = np.divide(moment, gain, out=np.broadcast_to(r[:, None], gain.shape).copy(), where=is_felt)
        return TableUse(radii, np.where(is_felt, gain, 0))

    @cached_property
    def _responses(self) -> Any:
        def diagonal(amplitudes: AnyArray, r: AnyArray, chosen: AnyArray, values: list[AnyArray]) -> AnyArray:
            return jnp.diagonal(jnp.atleast_2d(jaxpr_as_fun(self._traced)(r, chosen, amplitudes, *values)[0]))

        return jax.jit(jax.vmap(lambda *arguments: jax.jacfwd(diagonal)(np.zeros(2), *arguments), (0, None, None)))
