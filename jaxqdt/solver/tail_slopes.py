"""The boundary at r_max with its derivatives, from two kernels that serve every basis, argument and mode.

Plain autodiff would compile Born's integrals anew for each of those, which takes longer than all the rest.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from jaxqdt._runtime.batching import Cost, map_points
from jaxqdt._runtime.compiler import quick_to_compile
from jaxqdt.solver.propagation.tail import Boundary, FarChannel, Tail, boundary
from jaxqdt.support.tracing import is_differentiated_at_once, settle

_MOST_CHANNELS = 10_000  # whose slopes are held in memory


def each_boundary(tail: Tail, listed: FarChannel, partners: FarChannel | None, cost: Cost) -> Boundary:
    """`boundary` for a list of channels. A caller's jit is one program anyway, and keeps plain autodiff."""
    given = tail, listed, partners
    is_real = not any(map(np.iscomplexobj, jax.tree.leaves(given)))
    if is_differentiated_at_once(given) and is_real and len(listed.l) <= _MOST_CHANNELS:
        return _with_slopes(cost, *given)
    return map_points(boundary, (tail,), (listed, partners), cost)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_slopes(cost: Cost, tail: Tail, listed: FarChannel, partners: FarChannel | None) -> Boundary:
    return map_points(boundary, (tail,), (listed, partners), cost)


@partial(_with_slopes.defjvp, symbolic_zeros=True)
def _rule(cost: Cost, primals: tuple, tangents: tuple) -> tuple[Boundary, Boundary]:
    """A channel and its partner are the two sides. Each has its kappa^2, and a potential along the tail."""
    (tail, *both), (d_tail, *d_both) = settle(primals), tangents
    sides, d_sides = ([side for side in each if side is not None] for each in (both, d_both))
    d_radial, d_couplings, d_kappa2 = d_tail.radial, [d.couplings for d in d_sides], [d.kappa2 for d in d_sides]

    def slopes(kernel: Callable[..., Boundary], *changes: Array) -> Boundary | None:
        is_wanted = not all(isinstance(change, SymbolicZero) for change in changes)
        return map_points(kernel, (tail,), tuple(both), cost) if is_wanted else None

    in_kappa2, in_potentials = slopes(_in_kappa2, *d_kappa2), slopes(_in_potentials, d_radial, *d_couplings)
    changes = jax.tree.map(_instantiated, (d_radial, d_couplings, d_kappa2))
    change = _change(in_kappa2, in_potentials, tail.radial, [side.couplings for side in sides], *changes)
    return _with_slopes(cost, tail, *both), change


def _instantiated(change: Array) -> Array | np.ndarray:
    return np.zeros(change.shape) if isinstance(change, SymbolicZero) else change


def _by_sides(tail: Tail, *both: FarChannel | None) -> tuple[Callable[[Array, Array], Boundary], Array, Array]:
    """The boundary as a function of kappa^2 (side) and of the potentials (point, side), and their values."""
    sides = [side for side in both if side is not None]

    def of(kappa2: Float[Array, "side"], potentials: Float[Array, "point side"]) -> Boundary:
        own, *partner = (FarChannel(kappa2[i], side.l, np.eye(len(sides))[i]) for i, side in enumerate(sides))
        return boundary(tail._replace(radial=potentials), own, partner[0] if partner else None)

    couplings = jnp.stack([side.couplings for side in sides], axis=1)
    return of, jnp.stack([side.kappa2 for side in sides]), tail.radial @ couplings


@quick_to_compile
def _in_kappa2(tail: Tail, own: FarChannel, partner: FarChannel | None) -> Boundary:
    of, *values = _by_sides(tail, own, partner)
    return jax.jacfwd(of, 0)(*values)


@quick_to_compile
def _in_potentials(tail: Tail, own: FarChannel, partner: FarChannel | None) -> Boundary:
    of, *values = _by_sides(tail, own, partner)
    return jax.jacrev(of, 1)(*values)


@jax.jit
def _change(
    in_kappa2: Boundary | None,
    in_potentials: Boundary | None,
    radial: Float[Array, "point t"],
    couplings: list[Float[Array, "channel t"]],
    d_radial: Float[Array, "point t"],
    d_couplings: list[Float[Array, "channel t"]],
    d_kappa2: list[Float[Array, "channel"]],
) -> Boundary:
    shares = []
    if in_kappa2 is not None:
        stacked = jnp.stack(d_kappa2, axis=-1)
        shares.append(jax.tree.map(lambda slope: jnp.einsum("c...s,cs->c...", slope, stacked), in_kappa2))
    if in_potentials is not None:
        d_potentials = d_radial @ jnp.stack(couplings, axis=-1) + radial @ jnp.stack(d_couplings, axis=-1)
        shares.append(jax.tree.map(lambda slope: jnp.einsum("c...ps,cps->c...", slope, d_potentials), in_potentials))
    return jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *shares)
