"""The scores of a fit on the part of the log that came after it.

Trials on one post rise and fall together, so each is weighted by its post's pooling factor.
Otherwise a few viral posts, on which nearly everyone acts, would decide every score.
"""

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from socialads_spark.lake.model import Summary
from socialads_spark.learning.arrays import share_array
from socialads_spark.learning.fit.factors import Factor, Prior
from socialads_spark.learning.fit.fitting import Fitter
from socialads_spark.learning.fit.pooling import Fit, user_features
from socialads_spark.learning.fit.rounds import Trials
from socialads_spark.learning.judge import trials as scoring
from socialads_spark.learning.judge.reach import describe_sizes, simulate_reach
from socialads_spark.learning.judge.trials import FOLDS, GRADES, CountedTrials, Grades
from socialads_spark.learning.lags import Period

MODELS = ("learnt", "constant", "weighted cascade", "receivers alone")
SUCCESS_RATE = Prior(mean=0.02, wins=0.1, variance=1.0)  # so weak that any log outweighs it
RATE_UPDATES = 8  # each halves the error of the variance, so these leave under 1% of it
CALIBRATION_POINTS = 12  # as many as a chart can show apart


def grade_folds(fitter: Fitter, fits: Sequence[Fit], later: Fit) -> list[Grades]:
    """Grade each fit, fold by fold, on the actions that follow it and that `later` has seen."""
    period = Period(fits[0].params.period.end, later.params.period.end)
    (trials,) = _count_trials(fitter, fits[0], [(period, later.appeal.pooling)])
    tasks = [partial(scoring.grade_folds, state, trials) for state in fitter.states(fits)]
    return [reduce(np.add, each) for each in fitter.run(tasks, lambda _: 32 * FOLDS * GRADES)]


def backtest(fitter: Fitter, fit: Fit, later: Fit) -> Summary:
    """Score a fit and the baselines on what came after it. `later` only weighs the posts."""
    past, weights = fit.params.period, later.appeal.pooling
    period = Period(past.end, fitter.history.timeline.last)
    parts = [(past, fit.appeal.pooling), (period, weights), (period, np.ones_like(weights))]
    earlier, tested, unweighted = _count_trials(fitter, fit, parts)
    by_receiver = _baseline_chances(fitter, fit, earlier)
    mean_appeal = float(np.exp(fit.appeal.deviation**2 / 2))
    tasks = [
        partial(scoring.grade_models, state, tested, mean_appeal, by_receiver[:, state.shard.users])
        for state in fitter.states([fit])
    ]
    chances, forecasts, *others = reduce(np.add, *fitter.run(tasks, lambda _: 160 * GRADES))
    successes, trials, _ = _tally_receivers(fitter, unweighted)
    reach = simulate_reach(fitter, fit, by_receiver[1:])
    return {
        "trials": round(float(trials.sum())),
        "successes": round(float(successes.sum())),
        "items": len(reach.observed),
        "starters": int(reach.starters.sum()),
        "observed_reach": int(reach.observed.sum()),
        "sizes": describe_sizes(reach),
        "models": [
            {
                "model": name,
                "auc": scoring.auc(ranking),
                "log_loss": scoring.log_loss(forecast),
                "reach": float(predicted.sum()),
                "reach_stderr": float(np.sqrt(((predicted - reach.observed) ** 2).sum())),
                "calibration": _calibration(forecast),
            }
            for name, ranking, forecast, predicted in zip(
                MODELS, [chances, *others], [forecasts, *others], reach.means(), strict=True
            )
        ],
    }


def _count_trials(
    fitter: Fitter, fit: Fit, parts: Sequence[tuple[Period, np.ndarray]]
) -> list[CountedTrials]:
    """Count the trials in the fit's window, for each period with its worth of each item."""
    # A success has any cause, so its delay is that of all pairs of friends, and not the model's.
    delay = fitter.history.delay_of_pairs(fit.params.delay.last_bin)
    wanted = [Trials(period, delay, share_array(fitter.engine, worth)) for period, worth in parts]
    given = [share_array(fitter.engine, counts[:, 0]) for counts in fitter.count_given(wanted)]
    return list(zip(wanted, given, strict=True))


def _tally_receivers(fitter: Fitter, trials: CountedTrials) -> tuple[np.ndarray, np.ndarray, float]:
    """Each user's successes and trials, and the sum of the squares of each action's successes."""
    tasks = [partial(scoring.tally_receivers, shard, trials) for shard in fitter.history.shards]
    tallies, squares = zip(*fitter.run(tasks, lambda shard: 16 * shard.receivers)[0], strict=True)
    wins, counts = np.concatenate(tallies).T
    return wins, counts, sum(squares)


def _baseline_chances(fitter: Fitter, fit: Fit, earlier: CountedTrials) -> np.ndarray:
    """[4, users]: the chance that a trial succeeds for another cause, and each baseline's."""
    wins, trials, squares = _tally_receivers(fitter, earlier)
    # One action is a success for each earlier friend, so successes come in clumps.
    clump = (squares + 1) / (wins.sum() + 1)
    features = user_features(fitter.degrees, fit.activity)
    otherwise, alone = (
        _shrunk_rates(counts / clump, trials / clump, features) for counts in (fit.coincident, wins)
    )
    constant = np.full(len(wins), (wins.sum() + 0.5) / (trials.sum() + 1), np.float32).clip(max=1)
    weighted_cascade = 1 / np.diff(fitter.history.network.friend_starts).clip(1).astype(np.float32)
    return np.array([otherwise, constant, weighted_cascade, alone])


def _shrunk_rates(wins: np.ndarray, trials: np.ndarray, features: np.ndarray) -> np.ndarray:
    tally = np.stack([wins, trials, wins, 0 * wins], axis=1).astype(np.float32)
    rates = Factor.start(SUCCESS_RATE, features)
    for _ in range(RATE_UPDATES):
        rates = rates.updated(tally, features)
    return rates.mean.clip(max=0.99)


def _calibration(grades: Grades) -> list[dict[str, float]]:
    """Group the trials by forecast, so that each group has about the same share of successes."""
    wins, trials, _, _ = grades
    weight = wins / max(wins.sum(), 1) + trials / max(trials.sum(), 1)
    group = ((weight.cumsum() - weight / 2) * CALIBRATION_POINTS / 2).astype(np.int64)
    sums = zip(*(np.bincount(group, counts).tolist() for counts in grades[:3]), strict=True)
    return [
        {"forecast": forecast / count, "observed": min(won / count, 1.0), "trials": round(count)}
        for won, count, forecast in sums
        if count >= 1
    ]
