"""A user's potential or thresholds, as a function that stays the same, compiles once and pickles."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqdt._runtime.inside_shard_map import on_each_device
from jaxqdt.errors import InputError
from jaxqdt.support.arrays import AnyArray
from jaxqdt.support.process import check_process
from jaxqdt.support.tracing import is_traced, known_value, settle
from jaxqdt.systems.steps import can_jump

Function = Callable[[AnyArray, Mapping[str, AnyArray]], AnyArray]

NO_VARIABLE = ""  # for a function of the parameters alone
_BATCH = 4096
_ELEMENTS = 1 << 16  # of a large result, to which a batch is cut down
_REBUILT = ("_traced", "_compiled")  # by a copy, since they do not pickle
_PROBES = np.geomspace(0.5, 500, 16)  # radii or fields at which a copy is compared with its original
_SAME = 1e-8  # relative; leaves room for the rounding of another kind of processor


class UserFunction:
    """function(x, params) for one number x. It is traced once, so a global that changes later has no effect.

    `role` and `variable` name the function and x in messages.

    Attributes:
        closed_over: The numbers in its closure that are being differentiated. They must join the parameters, under
            these names, for their derivatives to be carried. Where they are missing, their plain values stand in.
    """

    def __init__(self, function: Function, params: Mapping[str, float], role: str, variable: str) -> None:
        self._function, self._params, self._role, self._variable = function, dict(params), role, variable
        self._original_values: np.ndarray | None = None  # known only to an unpickled copy
        self._check_signature()
        traced, result = self._traced
        if not hasattr(result, "shape"):
            raise InputError(f"the {role} function returns a {type(result).__name__}. Return one jnp.array.")
        self.shape, self.dtype = result.shape, result.dtype
        self._names = {i: self._name_of(value, i) for i, value in enumerate(traced.consts) if is_traced(value)}
        self.closed_over = {name: traced.consts[i] for i, name in self._names.items()}
        self.known = {name: known_when_built(value, name) for name, value in self.closed_over.items()}

    def __call__(self, x: AnyArray, params: Mapping[str, AnyArray]) -> AnyArray:
        traced, given = self._traced[0], {**self.known, **params}
        constants = [given[self._names[i]] if i in self._names else value for i, value in enumerate(traced.consts)]
        values = (jnp.asarray(params[name], float) for name in sorted(self._params))
        return jax.core.eval_jaxpr(traced.jaxpr, constants, jnp.asarray(x, float), *values)[0]

    def sample(self, x: AnyArray, params: Mapping[str, AnyArray]) -> AnyArray:
        """The values for a 1-D x, which is padded so that its length seldom causes a compilation."""
        check_process()
        length = max(self._batch, 1 << (len(x) - 1).bit_length())
        padded = x[np.minimum(np.arange(length), len(x) - 1)]
        own = {name: params[name] for name in (*self._params, *self.known) if name in params}
        return settle(on_each_device(self._compiled, padded, self.known | own))[: len(x)]

    def original(self, x: AnyArray, params: Mapping[str, AnyArray]) -> AnyArray:
        """The user's function itself, run anew."""
        return self._function(x, params)

    @cached_property
    def can_jump(self) -> bool:
        return can_jump(self._traced[0].jaxpr)

    @property
    def _batch(self) -> int:
        return (
            1 if self._variable == NO_VARIABLE else min(_BATCH, 1 << (_ELEMENTS // math.prod(self.shape)).bit_length())
        )

    def _name_of(self, value: AnyArray, place: int) -> str:
        names = [name for name, held in _closure(self._function) if held is value]
        return f"{names[0] if names else f'constant {place + 1}'} (in the {self._role})"

    @property
    def _usage(self) -> str:
        if self._variable == NO_VARIABLE:
            return "It is called as f(params), with the dict of parameters"
        return f"It is called as f({self._variable}, params), with one number and the dict of parameters"

    def _check_signature(self) -> None:
        if not callable(self._function):
            raise InputError(f"the {self._role} is {self._function!r}. Give a function f({self._variable}, params).")
        try:
            signature = inspect.signature(self._function, follow_wrapped=False)
        except (TypeError, ValueError):  # compiled code may not say; calling it will
            return
        try:
            signature.bind(1.0, self._params)
        except TypeError:
            raise InputError(
                f"the {self._role} function takes ({', '.join(signature.parameters)}). {self._usage}. "
                'Accept both, even if there are no parameters, and read each as params["name"].'
            ) from None

    @cached_property
    def _traced(self) -> tuple[Any, Any]:
        """The recorded operations, and the shape of their result."""
        number = jax.ShapeDtypeStruct((), np.float64)
        # A new lambda, since JAX wants to hash a function and would remember an earlier trace of this one.
        trace = jax.make_jaxpr(lambda x, params: self._function(x, params), return_shape=True)
        try:
            return trace(number, dict.fromkeys(self._params, number))
        except InputError:
            raise
        except KeyError as error:
            raise InputError(f"the model uses the parameter {error}, which is not in params. Add it.") from error
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                "JAX cannot trace the model. Use jax.numpy in place of numpy, jnp.where for if, "
                "and jaxqdt.tabulated_curve in place of a SciPy spline."
            ) from error
        except (TypeError, ValueError, AttributeError, IndexError) as error:
            cause = str(error).partition("\n")[0].rstrip(".")
            raise InputError(f"the {self._role} function failed ({cause}). {self._usage}.") from error

    @cached_property
    def _compiled(self) -> Any:
        compiled = jax.jit(jax.vmap(self, (0, None)))
        if self._original_values is not None:
            values = self._probe(compiled)
            if not np.allclose(values, self._original_values, rtol=_SAME, atol=0, equal_nan=True):
                raise InputError(
                    f"the {self._role} function gives other values than in the Model that was pickled, so a global "
                    "that it reads has changed. Put that number in params, or build the Model again."
                )
        return compiled

    def _probe(self, compiled: Any) -> np.ndarray:
        with jax.core.eval_context():  # the first use of a copy may be inside jit
            return np.asarray(compiled(np.resize(_PROBES, self._batch), self._params))[: len(_PROBES)]

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle  # unlike pickle, it takes lambdas, closures and a notebook's functions

        state = {name: value for name, value in vars(self).items() if name not in _REBUILT}
        values = self._probe(self._compiled) if self._original_values is None else self._original_values
        return state | {"_function": cloudpickle.dumps(self._function), "_original_values": values}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Nothing is calculated here: a pool hangs if a worker fails while it unpickles its task."""
        import cloudpickle

        vars(self).update(state, _function=cloudpickle.loads(state["_function"]))


def known_when_built(value: AnyArray, name: str) -> np.ndarray:
    known = known_value(value)
    if known is None:
        raise InputError(
            f"{name} cannot be traced by jit or vmap when a Model is built, since it decides the grid. Build the Model "
            "outside them with that number in params, and use `replace` inside."
        )
    return known


def _closure(function: Any) -> Iterator[tuple[str, Any]]:
    """The names and values that a function holds, as far as they can be seen."""
    if isinstance(function, partial):
        yield from function.keywords.items()
        for inner in jax.tree.leaves((function.func, function.args, function.keywords)):
            yield from _closure(inner)
    elif inspect.isfunction(function):
        with suppress(ValueError):  # a cell that is still empty
            yield from inspect.getclosurevars(function).nonlocals.items()
