"""The scores of a fit on the part of the log that came after it.

Trials on one post rise and fall together, so each counts by its post's say. Otherwise a few viral
posts, on which nearly everyone acts whatever the edge, would decide every score.
"""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np

from socialads_spark.learning.fit.factors import Factor, Prior
from socialads_spark.learning.fit.fitting import Fitter
from socialads_spark.learning.fit.pooling import Fit, user_features
from socialads_spark.learning.fit.rounds import Trials
from socialads_spark.learning.judge.reach import Reach, Simulated, SimulateReach, describe_sizes
from socialads_spark.learning.judge.trials import (
    CountedTrials,
    GradeFolds,
    Grades,
    GradeShard,
    TallyReceivers,
    add_grades,
)
from socialads_spark.learning.lags import Period

MODELS = ("learnt", "constant", "weighted cascade", "receivers alone")
SUCCESS_RATE = Prior(mean=0.02, wins=0.1, variance=1.0)  # so weak that any log outweighs it
RATE_UPDATES = 8  # each halves the error of the variance, so these leave under 1% of it
CALIBRATION_POINTS = 12  # as many as a chart can show apart
# Runs of each item. Of 99, the 5th least and the 5th most enclose a further one 9 times in 10.
# A baseline needs only its mean, and the observed reach that it is compared with is one run.
RUNS, BASELINE_RUNS = 99, 10
# A run of all items may try this many edges, which takes a moment, and one for every second edge
# and action of the input, which is little beside the fit.
RUN_WORK = 2_000_000


def grade_folds(fitter: Fitter, fits: Sequence[Fit], later: Fit) -> list[list[Grades]]:
    """Grade each fit, fold by fold, on the actions that follow it and that `later` has seen."""
    period = Period(fits[0].common.period.end, later.common.period.end)
    (trials,) = _count_trials(fitter, fits[0], [(period, later.appeal.say)])
    outcomes = fitter.engine.run(
        [GradeFolds(state, trials) for states in fitter.states(fits) for state in states]
    )
    count = len(fitter.history.shards)
    return [list(map(add_grades, zip(*islice(outcomes, count), strict=True))) for _ in fits]


def backtest(fitter: Fitter, fit: Fit, later: Fit) -> dict[str, Any]:
    """Score a fit and the baselines on what came after it. `later` gives only the posts' say."""
    history, past = fitter.history, fit.common.period
    period, say = Period(past.end, history.last), later.appeal.say
    earlier, tested, unweighted = _count_trials(
        fitter, fit, [(past, fit.appeal.say), (period, say), (period, np.ones_like(say))]
    )
    otherwise, baselines = _baseline_chances(fitter, fit, earlier)
    mean_appeal = float(np.exp(fit.appeal.deviation**2 / 2))
    outcomes = fitter.engine.run(
        [
            GradeShard(
                *(state, tested, mean_appeal, otherwise[shard.users]),
                baselines=[chances[shard.users] for chances in baselines],
            )
            for state, shard in zip(fitter.states([fit])[0], history.shards, strict=True)
        ]
    )
    chances, forecasts, *others = map(add_grades, zip(*outcomes, strict=True))
    successes, trials, _ = _tally_receivers(fitter, unweighted)
    reach = _simulate_reach(fitter, fit, baselines)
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
                "auc": ranking.auc,
                "log_loss": loss.log_loss,
                "reach": float(predicted.sum()),
                "reach_stderr": float(np.sqrt(((predicted - reach.observed) ** 2).sum())),
                "calibration": _calibration(loss),
            }
            for name, ranking, loss, predicted in zip(
                MODELS, [chances, *others], [forecasts, *others], reach.means(), strict=True
            )
        ],
    }


def _count_trials(
    fitter: Fitter, fit: Fit, parts: Sequence[tuple[Period, np.ndarray]]
) -> list[CountedTrials]:
    """Count the trials in the fit's window, for each period with its worth of each item."""
    history = fitter.history
    # A success has any cause, so its delay is that of all pairs of friends, and not the model's.
    responses = np.diff(history.signs.followed, prepend=0)
    delay = history.clock.delay(responses, history.last, fit.common.delay.last_bin)
    wanted = [Trials(period, delay, fitter.share(worth=worth)) for period, worth in parts]
    return [
        CountedTrials(trials, fitter.share(given=given[:, 0]))
        for trials, given in zip(wanted, fitter.count_given(wanted), strict=True)
    ]


def _tally_receivers(fitter: Fitter, trials: CountedTrials) -> tuple[np.ndarray, np.ndarray, float]:
    """Each user's successes and trials, and the sum of the squares of each action's successes."""
    tasks = [
        TallyReceivers(shard.table, trials, 16 * shard.size) for shard in fitter.history.shards
    ]
    tallies, squares = zip(*fitter.engine.run(tasks), strict=True)
    wins, counts = np.concatenate(tallies).T
    return wins, counts, sum(squares)


def _baseline_chances(
    fitter: Fitter, fit: Fit, earlier: CountedTrials
) -> tuple[np.ndarray, list[np.ndarray]]:
    """By receiver: the chance that a trial succeeds for another cause, and each baseline's."""
    wins, trials, squares = _tally_receivers(fitter, earlier)
    # One action is a success for each earlier friend, so successes come in clumps.
    clump = (squares + 1) / (wins.sum() + 1)
    features = user_features(fitter.degrees, fit.activity)
    otherwise, alone = (
        _shrunk_rates(counts / clump, trials / clump, features) for counts in (fit.coincident, wins)
    )
    constant = np.full(len(wins), (wins.sum() + 0.5) / (trials.sum() + 1), np.float32).clip(max=1)
    weighted_cascade = 1 / np.diff(fitter.history.network.friend_starts).clip(1).astype(np.float32)
    return otherwise, [constant, weighted_cascade, alone]


def _shrunk_rates(wins: np.ndarray, trials: np.ndarray, features: np.ndarray) -> np.ndarray:
    tally = np.stack([wins, trials, wins, 0 * wins], axis=1).astype(np.float32)
    rates = Factor.start(SUCCESS_RATE, features)
    for _ in range(RATE_UPDATES):
        rates = rates.updated(tally, features)
    return rates.mean.clip(max=0.99)


def _simulate_reach(fitter: Fitter, fit: Fit, baselines: Sequence[np.ndarray]) -> Reach:
    history, network = fitter.history, fitter.history.network
    ((p, _),) = fitter.chances([fit])
    models = [
        Simulated(fitter.share(by_edge=p[network.follower_edges]), fit.appeal.deviation, RUNS),
        *(
            Simulated(fitter.share(by_receiver=chances), 0.0, BASELINE_RUNS)
            for chances in baselines
        ),
    ]
    tasks = [
        SimulateReach(
            *(cascades, history.staged_network, models, fit.common.delay, history.last),
            name=(fitter.engine.settings.seed, "reach", number),
            run_work=(RUN_WORK + (len(p) + history.clock.actions) // 2) // len(history.cascades),
        )
        for number, cascades in enumerate(history.cascades)
    ]
    return Reach._make(map(np.concatenate, zip(*fitter.engine.run(tasks), strict=True)))


def _calibration(grades: Grades) -> list[dict[str, float]]:
    """Group the trials by forecast, so that each group has about the same share of successes."""
    wins, trials, _ = grades.counts
    weight = wins / max(wins.sum(), 1) + trials / max(trials.sum(), 1)
    group = ((weight.cumsum() - weight / 2) * CALIBRATION_POINTS / 2).astype(np.int64)
    sums = zip(*(np.bincount(group, counts).tolist() for counts in grades.counts), strict=True)
    return [
        {"forecast": forecast / count, "observed": min(won / count, 1.0), "trials": round(count)}
        for won, count, forecast in sums
        if count >= 1
    ]
