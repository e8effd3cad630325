"""Which rows disagree with the rest.

The robust loss is the trimmed sum of squares: chi^2 without its worst rows, however far off those are. Rows
are trimmed one at a time, and as in Rosner's test the last trimming that was significant settles how many are
wrong. So two wrong rows cannot hide each other. Rows stay out only if the rest show that the model fits.
"""

from collections.abc import Callable

import numpy as np

from jaxqdt.fitting.linear import Linear

THRESHOLD = 4.0  # standard deviations: one good row in 16,000 lies beyond
_CHANCE_BEYOND = 3.2e-5  # on one side of that threshold
_MOST_WRONG = 1 / 3  # of the rows. If more disagree, the fault is the potential's.
_PLAUSIBLE_CHI2 = 0.01  # rows whose chi^2 has at least this chance are taken to have the right uncertainties
_AS_GOOD = 4.0  # explanations whose chi^2 differ by less cannot be told apart
_ORDINARY_MISS = 3.0  # times the median miss, in units of a model error
IMPLAUSIBLE_CHI2 = 1e-3  # its chance
_SPARE_ROWS = 2  # degrees of freedom that must remain, beside one for each row that is left out

Reweigh = Callable[[Linear], Linear]


def without_outliers(linear: Linear, reweigh: Reweigh | None) -> tuple[Linear, list[int]]:
    """The problem with its wrong rows left out, and any rows of which one is wrong but none can be singled out.

    `reweigh` sets the model error from the rows that are kept, unless the user has fixed it.
    """
    screen = _Screen(linear, reweigh)
    trimmed = screen.spare_precise_rows(screen.readmit(screen.trim()))
    return screen.settle_rivals(trimmed)


def is_shown_to_fit(rest: Linear, features: list[int]) -> bool:
    """Whether the rows that are kept are many enough, and fit well enough, to put the blame on the others.

    `features` is equal for rows that measure the same thing. Such repeats can show up a wrong one among themselves,
    but they are no test of the model.
    """
    from scipy.special import chdtrc

    kept = {feature for feature, is_kept in zip(features, rest.kept, strict=False) if is_kept}
    untested = set(features) - kept
    if untested and len(kept) + rest.priors - rest.rank < _SPARE_ROWS + len(untested):
        return False
    return rest.dof > _SPARE_ROWS and bool(chdtrc(rest.dof, rest.best_chi2) > IMPLAUSIBLE_CHI2)


class _Screen:
    def __init__(self, linear: Linear, reweigh: Reweigh | None) -> None:
        self.is_estimated = reweigh is not None
        self.reweigh: Reweigh = reweigh or (lambda linear: linear)
        self.whole, self.is_row = self.reweigh(linear), linear.is_row

    def excess(self, rest: Linear) -> np.ndarray:
        """For the rows left out of `rest`, the miss over the largest that a good row could have."""
        pulls = np.abs(rest.leave_one_out()[1])
        if rest.dof < 1 or not (pulls[~rest.kept] > THRESHOLD).any():
            return np.zeros(len(pulls))
        from scipy.special import chdtrc, stdtrit

        scatter = max(1.0, np.sqrt(rest.best_chi2 / rest.dof))
        is_known = not self.is_estimated and chdtrc(rest.dof, rest.best_chi2) > _PLAUSIBLE_CHI2
        # A scatter that is estimated from few rows may be small by chance, which Student's t allows for.
        return pulls / (scatter * (THRESHOLD if is_known else -stdtrit(rest.dof, _CHANCE_BEYOND)))

    def trim(self) -> Linear:
        chosen = rest = self.whole
        for _ in range(min(int(np.ceil(_MOST_WRONG * self.is_row.sum())), self.whole.dof - 1 - _SPARE_ROWS)):
            pulls = np.nan_to_num(np.abs(rest.leave_one_out()[1])) * (rest.kept & self.is_row)
            if not pulls.any():
                break
            worst = int(pulls.argmax())
            rest = self.reweigh(rest.keeping(worst, False))
            if self.excess(rest)[worst] > 1:
                chosen = rest
        return chosen

    def readmit(self, rest: Linear) -> Linear:
        """A good row may have been trimmed while a wrong one still pulled the fit away from it."""
        while not rest.kept.all():
            excess = np.where(rest.kept, np.inf, self.excess(rest))
            if excess.min() > 1:
                break
            rest = self.reweigh(rest.keeping(int(excess.argmin()), True))
        return rest

    def spare_precise_rows(self, rest: Linear) -> Linear:
        """Several rows that miss by no more than the others are not wrong: they lack a model error."""
        can_move = rest.per_model_error > 0
        if rest.kept.all() or not (rest.kept & can_move).any():
            return rest
        misses = np.abs(rest.best_misses) / np.where(can_move, rest.per_model_error, np.nan)
        ordinary = ~rest.kept & (misses < _ORDINARY_MISS * np.median(misses[rest.kept & can_move]))
        return self.reweigh(rest.keeping(np.flatnonzero(ordinary).tolist(), True)) if ordinary.sum() > 1 else rest

    def settle_rivals(self, rest: Linear) -> tuple[Linear, list[int]]:
        """Where blaming another row explains the data as well, all the suspects go, or if they are needed, none."""
        suspects: set[int] = set()
        for blamed in np.flatnonzero(~rest.kept).tolist():
            restored = rest.keeping(blamed, True)
            # Leaving a row out lowers chi^2 by the square of its leave-one-out pull.
            gains = np.nan_to_num(restored.leave_one_out()[1]) ** 2 * (restored.kept & self.is_row)
            rivals = np.flatnonzero(gains > gains[blamed] - _AS_GOOD).tolist()
            if len(rivals) > 1 and gains[blamed] > _AS_GOOD:
                suspects.update(rivals)
        if not suspects:
            return rest, []
        without = rest.keeping(sorted(suspects), False)
        can_do_without = without.rank == rest.rank and without.dof > 0
        return self.reweigh(without if can_do_without else rest.keeping(sorted(suspects), True)), sorted(suspects)
