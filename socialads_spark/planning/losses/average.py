"""The paper's loss: how far the mean of all campaigns is from the budget."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from socialads_spark.diffusion.estimate import Spread
from socialads_spark.measuring.simulator import SMALL_CASCADE, Request
from socialads_spark.planning.estimates import FINEST, Estimate, Goal, Pick
from socialads_spark.planning.sweeps import with_large_cascades
from socialads_spark.planning.wave import Wave
from socialads_spark.selection.local_search import Misses
from socialads_spark.selection.plan import Plan

FEW_USERS = 1000  # on so few, RR sets cost nothing and allow a search
MOST_OVERLAP = 0.06  # of their means that seeds may lose; RR sets would need noticeably fewer
MOST_CUT_OFF = 0.25  # and that they may gain by paths longer than sweeps follow
SLACK = 0.3  # of an ad's tolerance: the gap to leave
ROUGHEST = 0.025  # of the seeds' rating; a first measurement shows how far off that is
STEP = 2.5  # a measurement divides the error by this, so the last costs more than all before it
RESERVE = 1.5  # standard errors under the target, to aim at until those are small


class Average:
    """Trims and tops up the seeds, by ever finer measurements of their mean."""

    name, column, rates_risks = "average", "regret", False

    def centre(self, spread: Spread) -> float:
        return spread.mean

    def sampled_first(self, wave: Wave) -> tuple[Sequence[int], bool]:
        if wave.campaign.users <= FEW_USERS:
            return wave.aims.live, True
        with wave.progress.stage("sweep"):
            return with_large_cascades(wave, int(SMALL_CASCADE * wave.campaign.users)), False

    def too_rough(
        self, wave: Wave, swept: Mapping[int, Estimate], short: Sequence[int]
    ) -> Sequence[int]:
        if short:  # all ads compete for what is scarce
            return wave.aims.live
        errors = {ad: known.overrating(wave.aims.coming[ad]) for ad, known in swept.items()}
        return [ad for ad in errors if not -MOST_CUT_OFF <= errors[ad] <= MOST_OVERLAP]

    def goal(self, wave: Wave, ad: int, known: Estimate | None) -> Goal:
        """Aim low while the value is unsure, as topping up is a smaller change than trimming."""
        target, tolerance = wave.aims.targets[ad], wave.aims.tolerances[ad]
        if known is None:
            return Goal(target, tolerance)
        unsure = min(known.stderr, target / 8) if known.is_unsure(target, tolerance) else 0.0
        gap, slack = target - known.centre - RESERVE * unsure, max(SLACK * tolerance, unsure / 2)
        is_near = abs(gap) <= max(slack, unsure, known.stderr or tolerance)
        return Goal(known.pick.rated + (0 if is_near else gap / known.yield_), slack)

    def misses(self, wave: Wave, plan: Plan) -> Misses | None:
        are_sampled = all(plan.coverages[ad].rating.sample.drawn for ad in wave.aims.live)
        return Misses(plan, wave.aims.tolerances) if are_sampled else None

    def with_effort(
        self, request: Request, wave: Wave, ad: int, known: Estimate, ads: int
    ) -> Request:
        finest = FINEST * max(wave.aims.tolerances[ad], known.floor)
        wanted = min(known.stderr / STEP, ROUGHEST * known.centre)
        wanted = wanted if wanted > 1.3 * finest else finest
        stderr = wanted / math.sqrt(1 - (wanted / known.stderr) ** 2)
        return request._replace(stderr=stderr, finest=finest)

    def error_of(self, spread: Spread) -> float:
        return spread.stderr

    def error_after(self, known: Estimate, pick: Pick) -> float:
        surprise = min(max(2 * abs(1 - known.yield_), known.misrated), 1) * pick.changed
        # A gain on a sample is a Poisson count, and the counts that fit a gap are the freak ones.
        noise = min(2 * math.sqrt(pick.changed * pick.resolution), pick.changed)
        return math.hypot(known.stderr, surprise, noise)

    def trusted(self, corrections: np.ndarray) -> np.ndarray:
        return corrections

    def whole_miss(self, wave: Wave, estimates: Mapping[int, Estimate], errors: float) -> float:
        return math.inf  # each round's plan is better known than the one before

    def is_worse_than_none(self, wave: Wave, ad: int, known: Estimate) -> bool:
        return False

    def met_between(self, spread: Spread) -> tuple[float, float]:
        return spread.mean, spread.mean

    def error_of_miss(self, spread: Spread) -> float:
        return spread.stderr
