"""The loss of a single campaign: how far it is expected to end from its budget."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from socialads_spark.diffusion.estimate import Spread
from socialads_spark.measuring.simulator import Request, thrift
from socialads_spark.measuring.tasks import PILOT_WORK, Pilot
from socialads_spark.planning.estimates import Estimate, Goal, Pick
from socialads_spark.planning.wave import Wave
from socialads_spark.selection.local_search import Misses
from socialads_spark.selection.plan import Plan

# A single campaign's shape takes so many users reached, within these numbers of trials.
SHAPE_WORK, LEAST_TRIALS, MOST_TRIALS = 1 << 19, 128, 1024
SCALE_OF_DEVIATION = 1.25  # at which variance / 2s is the slope of a normal campaign's miss
LANDED = 0.25  # deviations from its target, at which an ad's miss is within 3% of its least
MOST_DRAFTS = 6  # later ones gain little
# An early wave holds back until it passes the budget by this share of it on average, but keeps
# this much of an even pace: what it leaves would be no safer later.
MEAN_OVERSHOOT, LEAST_PACE = 0.02, 0.5
# The search simulates each set of seeds that it tries, which takes a campaign this small: in
# engagements for all its ads, and in edges.
SMALL_CAMPAIGN, SMALL_GRAPH = 128, 100_000
TYPICAL = (0.35, 0.65)  # a budget that lies between these percentiles is met
RAREST = 0.02  # share of campaigns that the trials can tell


class Risk:
    """Drafts the seeds again until the median campaign is on the target.

    An ad's last wave puts another percentile there, if overshoot has a cost of its own.
    """

    name, column, rates_risks = "risk", "expected_miss", True

    def __init__(self, overshoot_cost: float) -> None:
        # The share of the campaigns that should end short, as in the newsvendor's problem.
        self._short = min(max(overshoot_cost / (1 + overshoot_cost), RAREST), 1 - RAREST)

    def centre(self, spread: Spread) -> float:
        """Return the median, steadied by its neighbours."""
        return float(np.mean([spread.percentile(share) for share in (0.4, 0.5, 0.6)]))

    def sampled_first(self, wave: Wave) -> tuple[Sequence[int], bool]:
        return [], False  # it has no use for the large cascades, unless it turns out to be short

    def too_rough(
        self, wave: Wave, swept: Mapping[int, Estimate], short: Sequence[int]
    ) -> Sequence[int]:
        return short if wave.aims.is_last else []

    def goal(self, wave: Wave, ad: int, known: Estimate | None) -> Goal | None:
        """Judge the risks at the scale of the ad's own miss."""
        aims, target, tolerance = wave.aims, wave.aims.targets[ad], wave.aims.tolerances[ad]
        aim, scale = target, max(SCALE_OF_DEVIATION * math.sqrt(target), aims.least_scale(ad))
        if known:
            pick, spread = known.pick, known.spread
            deviation = (spread.percentile(0.84) - spread.percentile(0.16)) / 2
            lean = (spread.percentile(self._short) - spread.percentile(0.5)) * (aims.is_last)
            reached = max(known.centre + lean, target * _boldness(wave, ad, known), 1e-9)
            shortfall = max(target - reached, 0) * bool(pick.shortfall)
            scale = max(math.hypot(SCALE_OF_DEVIATION * deviation, shortfall), aims.least_scale(ad))
            allowed = max(LANDED * max(deviation, (aims.gaps[ad] - target) / 2), tolerance / 2, 0.5)
            has_landed = abs(reached - target) <= allowed or shortfall
            has_scale = known.checks > 1 or pick.goal.scale == aims.least_scale(ad)  # else a guess
            is_steady = has_scale and 0.5 < scale / pick.goal.scale < 2
            if (
                (has_landed and is_steady)
                or known.checks >= MOST_DRAFTS
                or (known.checks > 1 and not known.is_new)
            ):
                return None
            aim = min(pick.rated * target / reached or target, 2 * pick.goal.aim, 4 * target)
        return Goal(aim, max(min(scale, target / 4) / 10, tolerance / 4), scale)

    def misses(self, wave: Wave, plan: Plan) -> Misses | None:
        edges = max(wave.beliefs[ad].edges for ad in wave.aims.live)
        is_small = wave.aims.targets.sum() <= SMALL_CAMPAIGN and edges <= SMALL_GRAPH
        return _SimulatedMisses(wave, plan) if wave.aims.is_last and is_small else None

    def with_effort(
        self, request: Request, wave: Wave, ad: int, known: Estimate, ads: int
    ) -> Request:
        aims = wave.aims
        work = max(aims.targets[ad] + aims.coming[ad] + 1, len(request.seeds) / 16)
        trials = int(np.clip(thrift(ads) * SHAPE_WORK / work, LEAST_TRIALS, MOST_TRIALS))
        return request._replace(trials=trials * (2 if aims.is_last else 1))

    def error_of(self, spread: Spread) -> None:
        return None

    def error_after(self, known: Estimate, pick: Pick) -> float:
        return math.inf if pick.changed else known.stderr

    def trusted(self, corrections: np.ndarray) -> np.ndarray:
        return corrections.clip(max=0)  # a rise would be of rare cascades, which are no gain

    def whole_miss(self, wave: Wave, estimates: Mapping[int, Estimate], errors: float) -> float:
        if not wave.aims.is_last:
            return math.inf
        aims, miss, variance = wave.aims, 0.0, 0.0
        for ad, known in estimates.items():
            miss += aims.cpe[ad] * min(_misses(wave, ad, known))
            variance += aims.cpe[ad] ** 2 * known.spread.variance / known.spread.trials
        return miss + errors * math.sqrt(variance)

    def is_worse_than_none(self, wave: Wave, ad: int, known: Estimate) -> bool:
        if not wave.aims.is_last:
            return False
        with_seeds, with_none = _misses(wave, ad, known)
        return with_seeds > with_none

    def met_between(self, spread: Spread) -> tuple[float, float]:
        shares = *TYPICAL, *(min(2 * share * self._short, 1 - RAREST) for share in TYPICAL)
        figures = spread.mean, *map(spread.percentile, shares)
        return min(figures), max(figures)

    def error_of_miss(self, spread: Spread) -> float:
        return math.sqrt(spread.variance / spread.trials)


def _misses(wave: Wave, ad: int, known: Estimate) -> tuple[float, float]:
    """Return a single campaign's expected miss in engagements, with these seeds and with none."""
    left = wave.aims.gaps[ad] + wave.aims.coming[ad]
    cost = wave.policy.overshoot_cost
    return known.spread.miss(left, cost), wave.aims.pending[ad].miss(left, cost)


def _boldness(wave: Wave, ad: int, known: Estimate) -> float:
    """Return how many times too high an early wave aims. Overshoot grows as the aim's square."""
    aims = wave.aims
    if aims.is_last:
        return 0.0
    budget, even_pace = aims.budgets[ad], aims.gaps[ad] / aims.waves_left
    # It is capped, as no aim is low enough for the wildest appeal that is still possible.
    overshoot = known.spread.beyond(aims.gaps[ad] + aims.coming[ad], most=budget) / budget
    overshoot *= wave.policy.overshoot_cost
    return min((overshoot / MEAN_OVERSHOOT) ** 0.5, known.centre / (even_pace * LEAST_PACE))


class _SimulatedMisses(Misses):
    """Each ad's expected miss in a single campaign, by trials on the driver."""

    def __init__(self, wave: Wave, plan: Plan) -> None:
        super().__init__(plan, wave.aims.tolerances)
        self._wave, self._known = wave, dict[tuple[int, bytes], float]()

    def of(self, ad: int) -> float:
        aims, seeds = self._wave.aims, np.sort(self.plan.coverages[ad].seeds)
        if (key := (ad, seeds.tobytes())) not in self._known:
            tally = Pilot(self._wave.simulator.seeding(ad, seeds, "search"), 0)()
            distances = self.plan.miss(aims.gaps[ad] + aims.coming[ad] - tally.sizes)
            self._known[key] = float(np.average(distances, weights=tally.counts))
            self.work += 16 * PILOT_WORK  # a user reached takes as long as so many members
        return self._known[key]
