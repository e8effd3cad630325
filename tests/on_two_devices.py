"""JAX's ways to use several devices. `test_devices.py` runs this with two, which JAX must be told at its start."""

import json

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxqdt as qdt

FIELDS, SHIFTS = np.linspace(160, 175, 64), np.array([0.0, 0.01])
model = qdt.two_channel_rb85()
plan, split, second = qdt.plan(model, (160, 175)), PartitionSpec("part"), jax.devices()[1]
typed, untyped = (jax.make_mesh((2,), ("part",), (kind,)) for kind in (AxisType.Explicit, AxisType.Auto))
c6 = model.params["C6"] + SHIFTS


def of_field(field):
    return qdt.scatter(plan, field).scattering_length_bohr.real


def of_c6(value):
    return qdt.scatter(plan.replace(C6=value), FIELDS).scattering_length_bohr.real


def halved(array, mesh=typed):
    return jax.device_put(array, NamedSharding(mesh, split))


def on_second_by_default():
    with jax.default_device(second):
        return of_field(FIELDS)


def each_its_own(values):
    return jax.shard_map(lambda own: of_c6(own[0])[None], mesh=typed, in_specs=split, out_specs=split)(values)


over_fields = jax.shard_map(of_field, mesh=typed, in_specs=split, out_specs=split)
WAYS = {
    "plain": lambda: qdt.scatter(model, FIELDS).scattering_length_bohr.real,
    "nothing placed": lambda: of_field(FIELDS),
    "shard_map over fields": lambda: over_fields(halved(FIELDS)),
    "fields split by type": lambda: jax.jit(of_field)(halved(FIELDS)),
    "fields split by the compiler": lambda: jax.jit(of_field)(halved(FIELDS, untyped)),
    "fields split, without jit": lambda: of_field(halved(FIELDS)),
    "fields on the second": lambda: jax.jit(of_field)(jax.device_put(FIELDS, second)),
    "fields on the second, without jit": lambda: of_field(jax.device_put(FIELDS, second)),
    "the second by default": on_second_by_default,
    "pmap over C6": lambda: jax.pmap(of_c6)(c6),
    "slopes in the fields": lambda: jax.jit(jax.grad(lambda field: over_fields(field).sum()))(halved(FIELDS)),
    "shard_map over C6": lambda: jax.jit(each_its_own)(halved(c6)),
}

if __name__ == "__main__":
    found = {name: way() for name, way in WAYS.items()}
    devices = {name: sorted(each.id for each in getattr(array, "devices", list)()) for name, array in found.items()}
    print(json.dumps({name: (np.asarray(array).tolist(), devices[name]) for name, array in found.items()}))
