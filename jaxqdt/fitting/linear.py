"""The statistics of a fit near one point, where every miss is linear in the variables."""

import dataclasses
from functools import cached_property

import numpy as np

_SINGULAR = 1e-10  # a direction this much weaker than the strongest is lost in rounding
_NO_FREEDOM = 1e-7  # a row with less than this of its variance left over decides a direction alone
_MODEL_ERROR_TOLERANCE = 1e-3  # relative; it is known to tens of per cent at best
_MOST_ITERATIONS = 50
_DAMPING_FACTOR = 1.5
_LARGEST_MODEL_ERROR = 1e3


@dataclasses.dataclass(frozen=True)
class Linear:
    """Each array has one entry for each row that has a level, and then one for each prior.

    Attributes:
        misses: Computed less measured.
        slopes: Their derivatives (entry, variable).
        stated: Their uncertainties without the model error.
        per_model_error: How far a miss moves for a model error of one gauss, or of one radian. Zero for a prior.
        scales: For each variable, a change that would make the potential a different one.
        kept: False for a row that is left out.
        priors: How many of the entries are priors.
    """

    misses: np.ndarray
    slopes: np.ndarray
    stated: np.ndarray
    per_model_error: np.ndarray
    scales: np.ndarray
    kept: np.ndarray
    model_error: float
    priors: int = 0

    @classmethod
    def of(cls, residuals: np.ndarray, jacobian: np.ndarray) -> "Linear":
        """From misses that are already over their uncertainties, and variables that are already over their scales."""
        ones = np.ones(len(residuals))
        return cls(residuals, jacobian, ones, 0 * ones, np.ones(jacobian.shape[1]), ones > 0, 0.0)

    @property
    def is_row(self) -> np.ndarray:
        return np.arange(len(self.misses)) < len(self.misses) - self.priors

    @cached_property
    def sigmas(self) -> np.ndarray:
        return np.hypot(self.stated, self.per_model_error * self.model_error)

    @property
    def weights(self) -> np.ndarray:
        return self.kept / self.sigmas

    @property
    def pulls(self) -> np.ndarray:
        return self.weights * self.misses

    @property
    def jacobian(self) -> np.ndarray:
        return self.weights[:, None] * self.slopes

    @cached_property
    def _decomposition(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Singular values, their directions in units of the scales, and which of them the data determine."""
        _, singular, directions = np.linalg.svd(self.jacobian * self.scales, len(self.misses) < len(self.scales))
        singular = np.pad(singular, (0, len(self.scales) - len(singular)))
        return singular, directions.T, singular > max(1.0, _SINGULAR * singular[0])

    def whitening(self, damping: float = 0.0) -> np.ndarray:
        """Columns that are steps of one standard deviation, along the directions that the data determine.

        Damping is that of Levenberg and Marquardt: it shortens the steps along the weak directions.
        """
        singular, directions, determined = self._decomposition
        return self.scales[:, None] * directions[:, determined] / np.sqrt(singular[determined] ** 2 + damping)

    @property
    def axes(self) -> np.ndarray:
        """The columns of `whitening`, and then the other directions, each as long as the scales."""
        return np.hstack([self.whitening(), self.scales[:, None] * self.free_directions])

    @property
    def free_directions(self) -> np.ndarray:
        """Unit columns, in units of the scales, along which the data say nothing."""
        _, directions, determined = self._decomposition
        return directions[:, ~determined]

    @property
    def rank(self) -> int:
        return int(self._decomposition[2].sum())

    @property
    def dof(self) -> int:
        return int(self.kept.sum()) - self.rank

    def step(self, damping: float = 0.0) -> np.ndarray:
        """The Gauss-Newton step to the minimum."""
        basis = self.whitening(damping)
        return -basis @ (self.pulls @ self.jacobian @ basis)

    def length_of(self, step: np.ndarray) -> float:
        return float(np.abs(step / self.scales).max())

    def damping_for(self, radius: float) -> float:
        """About the least damping that keeps the step inside this radius."""
        damping = 0.0
        while self.length_of(self.step(damping)) > radius:
            damping = max(1.0, _DAMPING_FACTOR * damping)
        return damping

    @property
    def chi2(self) -> float:
        return float(self.pulls @ self.pulls)

    def gain(self, misses: np.ndarray) -> float:
        """By how much chi^2 is lower with these misses."""
        return self.chi2 - float(np.sum((self.weights * misses) ** 2))

    @property
    def distance_to_minimum(self) -> float:
        """In standard deviations."""
        return float(np.linalg.norm(self.pulls @ self.jacobian @ self.whitening()))

    @cached_property
    def best_misses(self) -> np.ndarray:
        """The misses at the minimum."""
        return self.misses + self.slopes @ self.step()

    @property
    def best_chi2(self) -> float:
        return float(np.sum((self.weights * self.best_misses) ** 2))

    @cached_property
    def prediction_sigmas(self) -> np.ndarray:
        """The uncertainty that the variables give each computed value."""
        return np.linalg.norm(self.slopes @ self.whitening(), axis=1)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's miss in a fit to the others, and that miss in standard deviations.

        With h the leverage, the miss is the residual over 1 - h. It is NaN if the others cannot predict it.
        """
        leverage = (self.prediction_sigmas / self.sigmas) ** 2
        freedom = np.where(1 - leverage > _NO_FREEDOM, 1 - leverage, np.nan)
        misses = self.best_misses / np.where(self.kept, freedom, 1.0)
        return misses, misses / (self.sigmas * np.sqrt(np.where(self.kept, 1 / freedom, 1 + leverage)))

    def keeping(self, entries: int | list[int], kept: bool) -> "Linear":
        mask = self.kept.copy()
        mask[entries] = kept
        return dataclasses.replace(self, kept=mask)

    def with_model_error_from_scatter(self, least: float) -> "Linear":
        """With the model error that makes chi^2 equal the degrees of freedom (Paule and Mandel), or the least."""
        linear = dataclasses.replace(self, model_error=least)
        for _ in range(_MOST_ITERATIONS):
            chi2, dof, variance = linear.best_chi2, linear.dof, linear.model_error**2
            # -d chi2 / d variance. The minimum's own motion drops out.
            fall = np.sum((linear.weights**2 * linear.best_misses * linear.per_model_error) ** 2)
            if dof < 1 or chi2 <= dof * (1 + _MODEL_ERROR_TOLERANCE) or not fall:
                break
            # Newton's method on 1 / chi2, which is a straight line when the uncertainties are equal.
            wider = np.sqrt(variance + (chi2 - dof) / fall * chi2 / dof)
            if wider > _LARGEST_MODEL_ERROR:  # the misfit lies in the priors
                break
            linear = dataclasses.replace(self, model_error=float(wider))
        return linear
