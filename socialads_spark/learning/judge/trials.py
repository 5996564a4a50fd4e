"""Scoring chances on trials. A trial is an edge whose source acts on an item before its receiver
has. It succeeds if the receiver acts within the window, and counts in part if the log ends sooner.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from socialads_spark.learning.arrays import as_array, unpack
from socialads_spark.learning.fit import credit
from socialads_spark.learning.fit.rounds import ShardState, Trials, by_action
from socialads_spark.learning.prepare.shards import Shard
from socialads_spark.storage.staging import StagedTable

SURE = 1e-6  # no forecast is taken to be nearer than this to 0 or 1
GRADES = 4096  # of the log of a chance, from 1e-9 to 1: chances within 0.5% count as tied
GRADE_WIDTH = np.log(1e9) / GRADES
FOLDS = 32  # which give a standard error to within an eighth of itself


@dataclass(frozen=True)
class CountedTrials:
    """Trials that can be counted by edge, as it is known how many each user gave."""

    trials: Trials
    given: StagedTable  # `given`: each user's to each follower

    def count(self, shard: Shard) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each edge's successes and trials, and each pair's weight as a success."""
        given = as_array(self.given.load()["given"]).take(shard.sources)
        worth, period, delay = (
            by_action(shard, self.trials.worth),
            self.trials.period,
            self.trials.delay,
        )
        weights, failures, answered = credit.count_failures(shard, given, worth, period, delay)
        weights *= np.repeat(worth, np.diff(shard.pair_starts))
        return np.bincount(shard.edge, weights, len(failures)), failures + answered, weights


@dataclass(frozen=True)
class TallyReceivers:
    """Count each receiver's successes and trials, and sum the squares of each action's."""

    shard: StagedTable
    trials: CountedTrials
    result_bytes: int

    def __call__(self) -> tuple[np.ndarray, float]:
        shard = unpack(Shard, self.shard)
        wins, trials, weights = self.trials.count(shard)
        by_receiver = np.stack(
            [_run_sums(counts, shard.edge_starts) for counts in (wins, trials)], 1
        )
        return by_receiver, float((_run_sums(weights, shard.pair_starts) ** 2).sum())


class Grades(NamedTuple):
    """Successes, trials and expected successes by grade of chance; and the summed log loss."""

    counts: np.ndarray  # [3, GRADES]
    loss: float

    @property
    def log_loss(self) -> float | None:
        trials = self.counts[1].sum()
        return float(self.loss / trials) if trials > 0 else None

    @property
    def auc(self) -> float | None:
        wins = self.counts[0]
        losses = np.maximum(self.counts[1] - wins, 0)
        pairs = wins.sum() * losses.sum()
        return float((wins * (losses.cumsum() - losses / 2)).sum() / pairs) if pairs else None


def add_grades(parts: Sequence[Grades]) -> Grades:
    return Grades(np.sum([part.counts for part in parts], axis=0), sum(p.loss for p in parts))


@dataclass(frozen=True)
class GradeFolds:
    """Grade the learnt chances apart for each fold of the receivers."""

    state: ShardState
    trials: CountedTrials
    result_bytes: int = FOLDS * 24 * GRADES

    def __call__(self) -> list[Grades]:
        shard, p, _ = self.state.chances()
        wins, trials, _ = self.trials.count(shard)
        folds = np.arange(len(shard.edge_starts) - 1) % FOLDS
        fold_of = np.repeat(folds.astype(np.uint8), np.diff(shard.edge_starts))
        chosen = (np.flatnonzero(fold_of == fold) for fold in range(FOLDS))
        return [_grade(p[edges], wins[edges], trials[edges]) for edges in chosen]


@dataclass(frozen=True)
class GradeShard:
    """Grade the learnt chances, then their forecasts, and then each baseline's chances."""

    state: ShardState
    trials: CountedTrials
    mean_appeal: float  # of the items that a forecast is for
    otherwise: np.ndarray  # [receivers]: the chance that a trial succeeds for another cause
    baselines: list[np.ndarray]  # each [receivers]
    result_bytes: int = 1 << 20

    def __call__(self) -> list[Grades]:
        shard, p, _ = self.state.chances()
        wins, trials, _ = self.trials.count(shard)
        tried = np.flatnonzero(trials + wins)
        p, by_edge = p[tried].astype(np.float64), (wins[tried], trials[tried])
        receiver = np.searchsorted(shard.edge_starts, tried, "right") - 1
        forecast = 1 - (1 - p) ** self.mean_appeal * (1 - self.otherwise[receiver])
        by_receiver = [_run_sums(counts, shard.edge_starts) for counts in (wins, trials)]
        return [
            *(_grade(chances, *by_edge) for chances in (p, forecast)),
            *(_grade(chances, *by_receiver) for chances in self.baselines),
        ]


def _run_sums(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return np.diff(np.append(0, values.cumsum(dtype=np.float64))[starts])


def _grade(chances: np.ndarray, wins: np.ndarray, trials: np.ndarray) -> Grades:
    chances = chances.astype(np.float64)
    grade = GRADES - 1 + (np.log(chances.clip(1e-9, 1)) / GRADE_WIDTH).astype(np.int64)
    counts = [np.bincount(grade.clip(0), row, GRADES) for row in (wins, trials, trials * chances)]
    chances = chances.clip(SURE, 1 - SURE)
    loss = -(wins * np.log(chances) + (trials - wins) * np.log1p(-chances)).sum()
    return Grades(np.array(counts), float(loss))
