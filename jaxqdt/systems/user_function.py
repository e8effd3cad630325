"""A user's potential or thresholds, as a function that stays the same, compiles once and pickles."""

import inspect
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxqdt.errors import InputError
from jaxqdt.potentials.table_probe import TablesInside
from jaxqdt.support.arrays import Array
from jaxqdt.support.process import check_process
from jaxqdt.support.tracing import settle

Function = Callable[[Array, Mapping[str, Array]], Array]

_BATCH = 4096
_REBUILT = ("_traced", "_compiled", "tables_inside")  # by a copy, since they do not pickle
_PROBES = np.geomspace(0.5, 500, 16)  # radii or fields at which a copy is compared with its original
_SAME = 1e-8  # relative; leaves room for the rounding of another kind of processor


class UserFunction:
    """function(x, params) for one number x. It is traced once, so a global that changes later has no effect.

    `role` and `variable` name the function and x in messages.
    """

    def __init__(self, function: Function, params: Mapping[str, float], role: str, variable: str) -> None:
        self._function, self._params, self._role, self._variable = function, dict(params), role, variable
        self._original_values: np.ndarray | None = None  # known only to an unpickled copy
        self._check_signature()
        result = self._traced[1]
        if not hasattr(result, "shape"):
            raise InputError(f"the {role} function returns a {type(result).__name__}. Return one jnp.array.")
        self.shape, self.dtype = result.shape, result.dtype
        _ = self.tables_inside  # now, while the globals are the same

    def __call__(self, x: Array, params: Mapping[str, Array]) -> Array:
        values = (jnp.asarray(params[name], float) for name in sorted(self._params))
        return jaxpr_as_fun(self._traced[0])(jnp.asarray(x, float), *values)[0]

    def sample(self, x: Array, params: Mapping[str, Array]) -> Array:
        """The values for a 1-D x, which is padded so that its length does not cause a compilation."""
        check_process()
        padded = x[np.minimum(np.arange(-(-len(x) // _BATCH) * _BATCH), len(x) - 1)]
        return settle(self._compiled(padded, dict(params)))[: len(x)]

    @cached_property
    def tables_inside(self) -> TablesInside:
        return TablesInside(self._function, self._params)

    @property
    def _usage(self) -> str:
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
            return np.asarray(compiled(np.resize(_PROBES, _BATCH), self._params))[: len(_PROBES)]

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle  # unlike pickle, it takes lambdas, closures and a notebook's functions

        state = {name: value for name, value in vars(self).items() if name not in _REBUILT}
        values = self._probe(self._compiled) if self._original_values is None else self._original_values
        return state | {"_function": cloudpickle.dumps(self._function), "_original_values": values}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Nothing is calculated here: a pool hangs if a worker fails while it unpickles its task."""
        import cloudpickle

        vars(self).update(state, _function=cloudpickle.loads(state["_function"]))
