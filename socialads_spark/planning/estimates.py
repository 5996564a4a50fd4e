"""What passes between selecting and checking: an ad's goal, its pick, and what is known of that."""

import math
from typing import NamedTuple

import numpy as np

from socialads_spark.diffusion.estimate import NO_SPREAD, Spread

LEAST_SURPRISE = 0.02  # of a change of seeds, however well their ratings have held
FINEST = 0.8  # of an ad's tolerance: the error to measure down to, which a last change may raise


class Goal(NamedTuple):
    """What one ad's seeds should add up to by their ratings, in engagements."""

    aim: float
    slack: float
    scale: float = 0.0  # at which to judge risks


class Pick(NamedTuple):
    """One ad's seeds, with their figures in rated engagements."""

    seeds: np.ndarray  # the best first
    gains: np.ndarray  # what each adds to those before it
    rated: float
    changed: float  # what was dropped plus what was added, since the pick before
    resolution: float  # of the rating
    goal: Goal
    shortfall: float  # of the aim, or 0 where the lumpiness of seeds explains it


class Estimate(NamedTuple):
    """What is known of one ad's seeds, in engagements."""

    pick: Pick  # rated with the corrections
    centre: float  # of what they bring
    floor: float  # a standard error that is not worth lowering
    stderr: float = math.inf
    yield_: float = 1.0  # what a change of seeds brings, over its rating
    spread: Spread = NO_SPREAD  # as last measured, with what is pending
    corrections: np.ndarray = np.empty(0)  # to the seeds' ratings, by that measurement
    checks: int = 0
    is_new: bool = False  # whether the latest check measured it
    misrated: float = LEAST_SURPRISE  # the largest share of a rating that a check has corrected
    moved: float = 0.0  # the change in its rating since it was last measured

    def is_unsure(self, target: float, tolerance: float) -> bool:
        """Say whether a finer measurement could change anything: not for an ad surely short."""
        is_stuck = self.pick.shortfall and target - self.centre > 3 * self.stderr + tolerance
        return self.stderr > max(tolerance, self.floor) and not is_stuck

    def overrating(self, coming: float) -> float:
        """Return the share of its rating that the pick surely lacked, or under 0 had to spare."""
        rated, noise = self.pick.rated - self.corrections.sum(), 2 * self.spread.stderr
        lacking = rated - (self.spread.mean - coming)
        return (lacking - np.clip(lacking, -noise, noise)) / rated if self.is_new and rated else 0.0
