"""Scoring chances on trials. A trial is an edge whose source acts on an item before its receiver
has. It succeeds if the receiver acts within the window, and counts in part if the log ends sooner.
"""

import numpy as np

from socialads_spark.learning.arrays import load_array, unpack
from socialads_spark.learning.fit import credit
from socialads_spark.learning.fit.rounds import ShardState, Trials, by_action, find_chances
from socialads_spark.learning.prepare.shards import Shard, StagedShard
from socialads_spark.storage.staging import StagedTable

SURE = 1e-6  # no forecast is taken to be nearer than this to 0 or 1
GRADES = 4096  # of the log of a chance, from 1e-9 to 1: chances within 0.5% count as tied
GRADE_WIDTH = np.log(1e9) / GRADES
FOLDS = 32  # which give a standard error to within an eighth of itself

CountedTrials = tuple[Trials, StagedTable]  # with the number that each user gave to each follower
# [4, GRADES]: by grade of chance, the successes, the trials, the expected successes, the log loss
Grades = np.ndarray


def auc(grades: Grades) -> float | None:
    wins, losses = grades[0], np.maximum(grades[1] - grades[0], 0)
    pairs = wins.sum() * losses.sum()
    return float((wins * (losses.cumsum() - losses / 2)).sum() / pairs) if pairs else None


def log_loss(grades: Grades) -> float | None:
    _, trials, _, loss = grades.sum(axis=1)
    return float(loss / trials) if trials > 0 else None


def tally_receivers(staged: StagedShard, counted: CountedTrials) -> tuple[np.ndarray, float]:
    """Count each receiver's successes and trials, and sum the squares of each action's."""
    shard, by_edge, weights = _count(staged, counted)
    by_receiver = np.stack([_run_sums(counts, shard.edge_starts) for counts in by_edge], axis=1)
    return by_receiver, float((_run_sums(weights, shard.pair_starts) ** 2).sum())


def grade_folds(state: ShardState, counted: CountedTrials) -> Grades:
    """Grade the learnt chances apart for each fold of the receivers: [FOLDS, 4, GRADES]."""
    p, _ = find_chances(state)
    shard, (wins, trials), _ = _count(state.shard, counted)
    folds = np.arange(state.shard.receivers) % FOLDS
    fold_of = np.repeat(folds.astype(np.uint8), np.diff(shard.edge_starts))
    chosen = (np.flatnonzero(fold_of == fold) for fold in range(FOLDS))
    return np.array([_grade(p[edges], wins[edges], trials[edges]) for edges in chosen])


def grade_models(
    state: ShardState, counted: CountedTrials, mean_appeal: float, chances: np.ndarray
) -> Grades:
    """Grade the learnt chances, then their forecasts, and then each baseline: [models, 4, GRADES].

    `chances` are by receiver: that a trial succeeds for another cause, and then each baseline's.
    """
    (p, _), (otherwise, *baselines) = find_chances(state), chances
    shard, (wins, trials), _ = _count(state.shard, counted)
    tried = np.flatnonzero(trials + wins)
    receiver = np.searchsorted(shard.edge_starts, tried, "right") - 1
    forecast = 1 - (1 - p[tried].astype(np.float64)) ** mean_appeal * (1 - otherwise[receiver])
    grades = [_grade(each, wins[tried], trials[tried]) for each in (p[tried], forecast)]
    by_receiver = [_run_sums(counts, shard.edge_starts) for counts in (wins, trials)]
    return np.array(grades + [_grade(each, *by_receiver) for each in baselines])


def _count(
    staged: StagedShard, counted: CountedTrials
) -> tuple[Shard, tuple[np.ndarray, np.ndarray], np.ndarray]:
    """Return the shard, each edge's successes and trials, and each pair's weight as a success."""
    shard, ((period, delay, by_item), by_user) = unpack(Shard, staged.table), counted
    given, worth = load_array(by_user).take(shard.sources), by_action(shard, by_item)
    weights, failures, answered = credit.count_failures(shard, given, worth, period, delay)
    weights *= np.repeat(worth, np.diff(shard.pair_starts))
    return shard, (np.bincount(shard.edge, weights, len(failures)), failures + answered), weights


def _run_sums(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return np.diff(np.append(0, values.cumsum(dtype=np.float64))[starts])


def _grade(chances: np.ndarray, wins: np.ndarray, trials: np.ndarray) -> Grades:
    chances = chances.astype(np.float64)
    grade = GRADES - 1 + (np.log(chances.clip(1e-9, 1)) / GRADE_WIDTH).astype(np.int64)
    unsure = chances.clip(SURE, 1 - SURE)
    loss = -(wins * np.log(unsure) + (trials - wins) * np.log1p(-unsure))
    rows = wins, trials, trials * chances, loss
    return np.array([np.bincount(grade.clip(0), row, GRADES) for row in rows], np.float64)
