"""What the cases of `fit_cases` time inside a fresh process."""

from typing import Any

import jax
import numpy as np

import jaxqdt as qdt
from jaxqdt.benchmark import workloads
from jaxqdt.benchmark.processes import Timing, cold_and_warm, timed


def fit(data: str) -> Timing:
    def converges() -> bool:
        return qdt.fit(data, workloads.FIT_VARIES, model_error_G=workloads.FIT_MODEL_ERROR_G).converged

    return cold_and_warm(lambda: timed(converges))[1]


def loss(data: str, differentiate: bool) -> Timing:
    """The loss of a fit under jit, or its gradient, at the starting values."""
    rows = qdt.read_measurements(data)[: workloads.LOSS_ROWS]
    function, start = qdt.make_loss(rows, workloads.GRADIENT_PARAMETERS, model_error_G=workloads.FIT_MODEL_ERROR_G)
    compiled = jax.jit(jax.grad(function) if differentiate else function)
    timing = cold_and_warm(lambda: timed(lambda: np.asarray(compiled(start))))[1]
    if not np.isfinite(timing.result).all():
        raise qdt.CalculationError("the loss is not finite, so its time means nothing.")
    return timing


def followed_poles(data: str) -> Timing:
    """The same gradient with no Newton step: the poles are followed from plans, as `resonances` follows them."""
    states = dict.fromkeys((row.state_a, row.state_b) for row in qdt.read_measurements(data)[: workloads.LOSS_ROWS])
    plans = [qdt.plan(qdt.Pair(*pair), field_G=workloads.LOSS_FIELDS_G) for pair in states]

    def total(values: dict[str, Any]) -> Any:
        return sum(qdt.resonances(plan.replace(**values), workloads.LOSS_FIELDS_G).field_G.sum() for plan in plans)

    start, compiled = {name: plans[0].params[name] for name in workloads.GRADIENT_PARAMETERS}, jax.jit(jax.grad(total))
    return cold_and_warm(lambda: timed(lambda: jax.device_get(compiled(start))))[1]


def nuts(data: str, draws: int) -> Timing:
    """The fit, and one chain whose mass matrix is the fit's. The result is the draws' spread over the fit's errors."""
    import blackjax

    def sample() -> float:
        best = qdt.fit(data, workloads.FIT_VARIES)
        function, start = qdt.make_loss(data, workloads.FIT_VARIES, start=best.values)
        sampler = blackjax.nuts(lambda values: -function(values), 1.0, best.covariance)

        def draw(state: Any, key: Any) -> tuple[Any, Any]:
            state, _ = sampler.step(key, state)
            return state, state.position

        run = jax.jit(lambda keys: jax.lax.scan(draw, sampler.init(start), keys)[1])
        chain = np.asarray(run(jax.random.split(jax.random.key(0), draws)))
        return float(np.mean(chain.std(axis=0) / list(best.sigmas.values())))

    return timed(sample)
