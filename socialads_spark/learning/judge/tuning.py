"""The choice of the window and the half-life, made before the part that is back-tested."""

from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from socialads_spark.learning.fit.fitting import Fitter
from socialads_spark.learning.fit.pooling import Fit, first_guess
from socialads_spark.learning.judge.backtest import grade_folds
from socialads_spark.learning.judge.trials import Grades, auc
from socialads_spark.learning.lags import TESTED_SHARE

IN_WINDOW = 0.995  # of the responses: the rest would move no chance by more than its noise
HALVINGS = (0, 2, 6, 18)  # of an action's weight over the log's length: none, then steps of three
LEAST_GAIN = 0.003  # in AUC, for which it is worth discounting a part of the log
# In standard errors, the lead at which a half-life starts to count and that at which it counts in
# full. Chance often gives the first and hardly ever the second.
LEADS = (1, 4)


class Tuning(NamedTuple):
    fit: Fit  # of the log up to the back-test, with no half-life
    half_life: float | None
    tried: list[dict[str, float | None]]


def tune(fitter: Fitter) -> Tuning:
    """Fit each half-life on the log's earlier part, and blend them by how they rank the next."""
    timeline = fitter.history.timeline
    cut, end = timeline.quantile(1 - 2 * TESTED_SHARE), timeline.quantile(1 - TESTED_SHARE)
    earlier = fitter.extended(first_guess(fitter.history, fitter.degrees), cut, rough=True)
    if fitter.engine.settings.window is None:
        delay = earlier.params.delay
        last_bin = min(max(int(np.searchsorted(delay.done[1:], IN_WINDOW)), 1), delay.last_bin)
        earlier = replace(earlier, params=earlier.params._replace(delay=delay.cut_at(last_bin)))
    later = fitter.extended(earlier, end)
    half_lives = [timeline.length / halvings for halvings in HALVINGS[1:] if timeline.length]
    fits = [earlier, *fitter.recent(earlier, half_lives, rough=True)]
    folds = grade_folds(fitter, fits, later)
    halvings = _blend(np.array([_jackknife(grades) for grades in folds])) if half_lives else 0
    tried = [
        {"half_life_seconds": half_life, "auc": auc(grades.sum(axis=0))}
        for half_life, grades in zip([None, *half_lives], folds, strict=True)
    ]
    return Tuning(later, timeline.length / halvings if halvings else None, tried)


def _jackknife(folds: Grades) -> list[float]:
    """The AUC of all the folds, and then that without each in turn."""
    total = folds.sum(axis=0)
    return [auc(grades) or 0.5 for grades in (total, *(total - folds))]


def _blend(aucs: np.ndarray) -> float:
    """Blend `HALVINGS`, so that a small change in their AUCs makes only a small one in the result.

    `aucs` has a row for each, from `_jackknife`. The half-lives are averaged by their chances of
    being the best, and that mean is drawn back towards none unless one of them clearly beats none.
    """
    gains = aucs[:, None] - aucs[None, :]
    errors = np.sqrt((aucs.shape[1] - 2) * gains[:, :, 1:].var(axis=2) + 1e-12)
    lead = ((gains[1:, 0, 0] - LEAST_GAIN) / errors[1:, 0]).max()
    beats = np.vectorize(NormalDist().cdf)(gains[1:, 1:, 0] / errors[1:, 1:])
    places = np.arange(len(HALVINGS))
    best = np.average(places[1:], weights=beats.prod(axis=1))
    return float(np.interp(best * np.interp(lead, LEADS, (0, 1)), places, HALVINGS))
