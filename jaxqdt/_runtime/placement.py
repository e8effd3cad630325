"""Which devices do the work. Points are shared out only at the top, and only if the caller has placed nothing."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxqdt._runtime.devices import chosen_device
from jaxqdt.support.tracing import is_staging, is_traced


def _committed(*trees: Any) -> list[jax.Array]:
    arrays = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array) and not is_traced(leaf))
    return [array for array in arrays if array.committed]


def _is_placed(*trees: Any) -> bool:
    """Whether the caller has chosen the devices, or may yet do so from outside a transformation."""
    is_chosen = chosen_device() is not None or not jax.sharding.get_abstract_mesh().empty
    return is_chosen or is_traced(trees) or is_staging() or bool(_committed(trees))


def runs_on_the_only_device(*trees: Any) -> bool:
    """Whether these are plain numbers, and there is no choice of where to work on them."""
    only = set(jax.local_devices())
    is_elsewhere = chosen_device() not in (None, *only) or any(array.devices() != only for array in _committed(trees))
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    return len(only) == 1 and not (is_elsewhere or has_mesh or is_traced(trees) or is_staging())


def beside(*trees: Any) -> AbstractContextManager:
    """A block whose work is done on the device to which these arrays are committed, if that is a single one."""
    used = {device for array in _committed(trees) for device in array.devices()}
    is_elsewhere = len(used) == 1 and not runs_on_the_only_device(_committed(trees))
    return jax.default_device(used.pop()) if is_elsewhere else nullcontext()


def free_devices(*trees: Any) -> NamedSharding | None:
    """A split over all the local devices, if there are several and nothing has been placed."""
    if jax.local_device_count() == 1 or _is_placed(trees):
        return None
    return NamedSharding(jax.sharding.Mesh(np.array(jax.local_devices()), ("points",)), PartitionSpec("points"))


def split_of(points: Any, *shared: Any) -> NamedSharding | None:
    """How the points' leading axis is to be split: as the caller has split it, or else evenly over free devices."""
    leaves = jax.tree.leaves(points)
    for leaf in (leaf for leaf in leaves if isinstance(leaf, jax.Array)):
        sharding = jax.typeof(leaf).sharding if is_traced(leaf) else leaf.sharding
        if isinstance(sharding, NamedSharding) and any(sharding.spec[:1]):
            return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))
    return None if len(leaves[0]) % jax.local_device_count() else free_devices(points, shared)


def spread(function: Callable[[Any, Any], Any], split: NamedSharding | None, shared: Any, points: Any) -> Any:
    """function(shared, points), with each device taking its own rows of the points and of the results."""
    if split is None:
        return function(shared, points)
    if split.mesh.explicit_axes:
        points = jax.reshard(points, split)
    each = partial(jax.shard_map, mesh=split.mesh, in_specs=(PartitionSpec(), split.spec), out_specs=split.spec)
    return each(function, check_vma=False)(shared, points)


def gathered(tree: Any) -> Any:
    """Every device gets the whole of an array whose type says that it is split. Such an array cannot be indexed."""

    def gather(leaf: Any) -> Any:
        if not (is_traced(leaf) and any((sharding := jax.typeof(leaf).sharding).spec)):
            return leaf
        return jax.reshard(leaf, NamedSharding(sharding.mesh, PartitionSpec()))

    return jax.tree.map(gather, tree)
