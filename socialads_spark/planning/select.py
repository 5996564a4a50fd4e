"""Select: the pairs that reach the ads' goals by their ratings, within the limits."""

import functools
from collections.abc import Mapping

import numpy as np

from socialads_spark.diffusion.streams import stream
from socialads_spark.planning.baseline_scores import baseline_scores
from socialads_spark.planning.check import Estimate, Goal, Pick, next_goal
from socialads_spark.planning.wave import Wave
from socialads_spark.selection.baselines import fill_in_order
from socialads_spark.selection.draft import draft, is_short
from socialads_spark.selection.greedy import NOTHING
from socialads_spark.selection.local_search import LocalSearch, Misses, attempt, refit
from socialads_spark.selection.paper import algorithm_2, algorithm_4
from socialads_spark.selection.plan import Plan
from socialads_spark.selection.ratings import Rating
from socialads_spark.simulation.tasks import PILOT_WORK, Pilot

# The search's effort in members touched: so many for each one sampled, but from 1 to 3 seconds.
EFFORT, LEAST_EFFORT, MOST_EFFORT = 15, 300_000_000, 1_000_000_000
# Of what a plain seed brings. A market has other uses for attention, so there a seed is not free.
# It gets cheaper as an ad's end nears, when steady seeds matter most.
MARKET_PRICE = 0.25
MANY_SEEDS = 10_000  # among so many, no better single seeds would show
# Under `risk` the search simulates each set of seeds that it tries, which takes a campaign this
# small: in engagements for all its ads, and in edges.
SMALL_CAMPAIGN, SMALL_GRAPH = 128, 100_000


class Selector:
    """Holds the plan from round to round, so that a small correction is a small change."""

    def __init__(self, wave: Wave, algorithm: str) -> None:
        self._wave, self._algorithm = wave, algorithm
        self.plan = Plan(wave.aims.cpe, wave.aims.limits, wave.engine.threads.map)
        if outlook := wave.outlook:
            self.plan.terms["lack"], self.plan.terms["urgency"] = outlook.lacks, outlook.urgencies
        self._scores = baseline_scores(wave, algorithm)
        self._scales, self._has_searched = np.zeros(len(wave.ads)), False
        self._price: float | None = None

    def select(
        self, ratings: Mapping[int, Rating], known: Mapping[int, Estimate]
    ) -> dict[int, Pick]:
        """Start afresh the ads with new ratings, correct those that are known, and return all."""
        wave, plan = self._wave, self.plan
        with wave.progress.stage("select"):
            plan.rate(ratings)
            if self._algorithm != "fit":
                self._by_other_rule()
            elif not (self._has_searched and wave.aims.weighs_risk):  # which has the last word
                self._fit(known)
            return {ad: self._pick(ad, known.get(ad)) for ad in wave.aims.live}

    def search(self) -> bool:
        """Once in a run, look for better seeds where few must do. Says whether it looked."""
        wave, aims, plan = self._wave, self._wave.aims, self.plan
        samples = [plan.coverages[ad].rating.sample for ad in aims.live]
        edges = max((wave.beliefs[ad].edges for ad in aims.live), default=0)
        is_small = aims.is_last and aims.targets.sum() <= SMALL_CAMPAIGN and edges <= SMALL_GRAPH
        may_pay = is_small if aims.weighs_risk else all(sample.drawn for sample in samples)
        if self._has_searched or not (samples and may_pay and plan.attention.seeds < MANY_SEEDS):
            return False
        self._has_searched, members = True, sum(len(sample.members) for sample in samples)
        with wave.progress.stage("search"):
            misses = (
                _SimulatedMisses(wave, plan) if aims.weighs_risk else Misses(plan, aims.tolerances)
            )
            search = LocalSearch(
                misses, aims.live, min(max(EFFORT * members, LEAST_EFFORT), MOST_EFFORT)
            )
            search.run(np.random.default_rng(int(stream(wave.engine.settings.seed, "search"))))
        return True

    def _fit(self, known: Mapping[int, Estimate]) -> None:
        plan, aims, goals = self.plan, self._wave.aims, dict[int, Goal]()
        for ad in aims.live:
            if ad in known and known[ad].is_new and known[ad].corrections.any():
                plan.coverages[ad].correct(known[ad].corrections)
            if goal := next_goal(self._wave, ad, known.get(ad)):
                plan.terms[ad]["aim"], plan.terms[ad]["slack"], self._scales[ad] = goal
                goals[ad] = goal
        if fresh := [ad for ad in goals if aims.weighs_risk or ad not in known]:
            prices = np.array(list(plan.mapper(self._prepare, fresh)))
            self._price = draft(plan, fresh, prices, self._price, aims.is_last)
        misses = Misses(plan, np.zeros(len(plan.ads)))
        for ad in sorted(goals.keys() - fresh, key=plan.gap):  # trimming frees attention: first
            may_change = plan.coverages[ad].count or plan.attention.total_price < np.inf
            if may_change and abs(plan.gap(ad)) > goals[ad].slack:
                attempt(misses, [ad], [functools.partial(refit, plan, [ad])])

    def _prepare(self, ad: int) -> float:
        """Set an ad's risks for a draft, and return the least price of a seed in engagements.

        At that price, each e-fold of seeds must lower the miss by half the tolerance.
        """
        aims, coverage, terms = self._wave.aims, self.plan.coverages[ad], self.plan.terms[ad]
        risks, ctr = coverage.rating.risks, max(self._wave.campaign.clicks[ad].default, 1e-3)
        if risks:
            terms["slack"] = max(terms["slack"], ctr / 2)
            self.plan.candidates[ad].risks[:] = risks.at(self._scales[ad], float(aims.cautions[ad]))
        price = float(aims.tolerances[ad] / 2 / max(coverage.count or terms["aim"] / ctr, 1))
        later = 1 - 1 / aims.waves_left[ad] if self._wave.campaign.clock else 0
        return max(price, MARKET_PRICE * ctr * later) or 1.0

    def _by_other_rule(self) -> None:
        plan, aims = self.plan, self._wave.aims
        plan.clear(plan.ads)
        plan.terms["aim"], plan.terms["slack"] = aims.targets, aims.tolerances
        if self._algorithm != "paper":
            fill_in_order(plan, self._scores, take_turns=self._algorithm != "myopic")
        elif plan.limits.are_hard:
            algorithm_2(plan)
        else:
            algorithm_4(plan, stream(self._wave.engine.settings.seed, "double greedy"))

    def _pick(self, ad: int, known: Estimate | None) -> Pick:
        plan, coverage = self.plan, self.plan.coverages[ad]
        if self._algorithm == "fit":
            coverage.sort()
        seeds = coverage.seeds
        rated = changed = coverage.engagements
        if known and np.array_equal(np.sort(seeds), np.sort(known.pick.seeds)):
            changed = 0.0
        elif known:  # a seed gains nothing, so the gains of the earlier ones are what was dropped
            dropped = float(coverage.gains(known.pick.seeds).clip(0).sum())
            changed = max(dropped + abs(rated - known.pick.rated + dropped), NOTHING)
        goal = Goal(float(plan.terms[ad]["aim"]), float(plan.terms[ad]["slack"]), self._scales[ad])
        shortfall = plan.gap(ad) * is_short(plan, ad)
        figures = coverage.steps, rated, changed, coverage.rating.resolution
        return Pick(seeds, *figures, goal, shortfall)


class _SimulatedMisses(Misses):
    """Each ad's expected miss in a single campaign, by trials on the driver."""

    def __init__(self, wave: Wave, plan: Plan) -> None:
        super().__init__(plan, wave.aims.tolerances)
        self._wave, self._known = wave, dict[tuple[int, bytes], float]()

    def of(self, ad: int) -> float:
        aims, seeds = self._wave.aims, np.sort(self.plan.coverages[ad].seeds)
        if (key := (ad, seeds.tobytes())) not in self._known:
            tally = Pilot(self._wave.simulator.seeding(ad, seeds, "search"), 0)()
            distances = np.abs(tally.sizes - aims.gaps[ad] - aims.coming[ad])
            self._known[key] = float(np.average(distances, weights=tally.counts))
            self.work += 16 * PILOT_WORK  # a user reached takes as long as so many members
        return self._known[key]
