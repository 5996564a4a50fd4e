"""Select: what the loops share in turning ratings into seeds, and in mending those by a check."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from socialads_spark.campaign.ads import grouped
from socialads_spark.diffusion.estimate import Spread
from socialads_spark.diffusion.streams import stream
from socialads_spark.measuring.simulator import NO_SEEDS
from socialads_spark.planning.wave import Allocation, Wave
from socialads_spark.selection.draft import draft, is_short
from socialads_spark.selection.greedy import NOTHING
from socialads_spark.selection.local_search import LocalSearch, Misses
from socialads_spark.selection.plan import Plan

MOST_ROUNDS = 32  # of selecting and checking, as a guard: most plans take under ten
MANY_SEEDS = 10_000  # among so many, no better single seeds would show
CLEARLY_OFF = 0.25  # of a seed's rating; whoever took its place might well be as far off
SEARCH_EFFORT = 300_000_000  # members of RR sets touched, which take about a second


class Pick(NamedTuple):
    """One ad's seeds, with their figures in rated engagements."""

    seeds: np.ndarray  # the best first
    gains: np.ndarray  # what each adds to those before it
    rated: float
    changed: float  # what was dropped plus what was added, since the pick before
    resolution: float  # of the rating
    is_short: bool

    def corrections(self, spread: Spread) -> np.ndarray:
        """Return how far each seed's rating is off, where trials show it clearly. Walks do not."""
        if len(spread.gains) != len(self.gains) or not spread.mean:
            return np.empty(0, np.float32)
        errors, larger = spread.gains - self.gains, np.maximum(spread.gains, self.gains)
        noise = np.sqrt(larger * spread.variance / spread.mean / spread.trials)
        is_off = np.abs(errors) > np.maximum(3 * noise, CLEARLY_OFF * larger)
        if self.resolution:  # a sample may well know a seed better than these trials do
            is_off &= noise**2 < larger * self.resolution
        return (errors * is_off).astype(np.float32)

    def corrected(self, corrections: np.ndarray) -> "Pick":
        return self._replace(rated=self.rated + float(corrections.sum(dtype=np.float64)))


def empty_plan(wave: Wave) -> Plan:
    aims = wave.aims
    plan = Plan(aims.cpe, aims.limits, wave.engine.threads.map, wave.policy.overshoot_cost)
    for rivals in grouped([ad.exclusion_group for ad in wave.day.ads]).values():
        plan.keep_apart(rivals)
    return plan


def pick_of(plan: Plan, ad: int, earlier: Pick | None) -> Pick:
    coverage = plan.coverages[ad]
    seeds, rated, changed = coverage.seeds, coverage.engagements, coverage.engagements
    if earlier and np.array_equal(np.sort(seeds), np.sort(earlier.seeds)):
        changed = 0.0
    elif earlier:  # a seed gains nothing, so the gains of the earlier ones are what was dropped
        dropped = float(coverage.gains(earlier.seeds).clip(0).sum())
        changed = max(dropped + abs(rated - earlier.rated + dropped), NOTHING)
    resolution = coverage.rating.resolution
    return Pick(seeds, coverage.steps, rated, changed, resolution, is_short(plan, ad))


def draft_anew(wave: Wave, plan: Plan, ads: Sequence[int]) -> None:
    """At an ad's least price for a seed, each e-fold of seeds must gain half its tolerance."""
    if not ads:
        return
    seeds = [plan.coverages[ad].count or plan.terms[ad]["aim"] / wave.usual_ctr(ad) for ad in ads]
    least_prices = wave.aims.tolerances[ads] / 2 / np.maximum(seeds, 1)
    least_prices[least_prices == 0] = 1.0
    draft(plan, ads, least_prices, may_favour=wave.aims.is_last or wave.policy.shortage == "earn")


def search(wave: Wave, misses: Misses) -> None:
    """Look for better seeds than the greedy's, by a local search."""
    with wave.progress.stage("search"):
        rng = np.random.default_rng(int(stream(wave.policy.seed, "search")))
        LocalSearch(misses, wave.aims.live, SEARCH_EFFORT).run(rng)


def allocation_of(wave: Wave, plan: Plan, picks: Mapping[int, tuple[Pick, float]]) -> Allocation:
    """`picks` has the seeds of some ads, with the engagements that checks expect of them."""
    seeds, expected, gains = [NO_SEEDS] * len(wave.ads), wave.aims.coming.astype(float), {}
    for ad, (pick, engagements) in picks.items():
        seeds[ad], expected[ad], gains[ad] = pick.seeds, expected[ad] + engagements, pick.gains
    return Allocation(seeds, expected, plan, gains)
