"""Measuring one ad's spread to a standard error: a pilot, a design, and trials until it is met.

A measurement is a generator that yields tasks and is sent their outcomes. Its tasks may be spread
over the workers or all run on one, with the same result.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from socialads_spark.diffusion.control_variate import control_variate_work
from socialads_spark.diffusion.estimate import Spread, Tally, estimate_spread
from socialads_spark.diffusion.graph import LANES
from socialads_spark.diffusion.thinning import KEEP_ALL, Thinning, thinning_for_cascades
from socialads_spark.diffusion.walks import Walked
from socialads_spark.measuring.tasks import LazyControlVariate, Pilot, Seeding, Simulate, Walk
from socialads_spark.storage.staging import StagedTable

# Work is counted in users reached.
BLOCK_WORK = 1 << 21  # of a task: long enough to hide its overhead, short enough to share out
LEAST_WORK = 1 << 18  # enough trials of a small cascade to meet its rare outcomes
LEAST_CONTROLLED_TRIALS = 256  # a regression on fewer understates its error
LEAST_KEPT_TRIALS = 64  # of the large cascades, to stand for those that thinning cuts
LIKELY_GAIN = 6.0  # by which an untried control variate is taken to divide the variance
MOST_GAIN = 300.0  # few trials may have missed what the control variate explains least
CONTROLLED_COST = 1.4  # of a trial, as measured against a plain one
EXTRA_TRIALS = 1.15  # aiming high makes a second round rare, and with it the bias of stopping
SWITCH = 3  # times less work, for which it pays to drop the trials so far and start again
MOST_ROUNDS = 8  # two nearly always do
# For walks: the work for each edge that pays for their sweeps, and the cost of a user visited.
WALKS_FROM, WALK_COST = 1.0, 2.0


class Measured(NamedTuple):
    """An outcome, with what it showed of each method's cost, for the ad's next measurement."""

    seeds: np.ndarray
    spread: Spread
    control: LazyControlVariate | None = None  # chances that are in doubt rule it out
    control_work: float = 0.0  # this ad's share of making it
    gain: float | None = None  # by which the control variate divides the variance, once tried
    walk_cost: float = 0.0  # as `Walked` has it, once tried
    walked: Walked | None = None  # it stands in for the mean of `spread`


class GeneralControl(NamedTuple):
    """The control variate of all the `ads` on one graph whose cascades are at most `most`."""

    control: LazyControlVariate
    most: float
    ads: int


class _Design(NamedTuple):
    least_trials: int
    variance: float  # as expected of the estimate, times the trials
    trial_work: float
    thinning: Thinning = KEEP_ALL
    control: LazyControlVariate | None = None


@dataclass(frozen=True)
class Measurement:
    """A task that measures one ad's spread to `stderr`, by at least so many forward `trials`."""

    seeding: Seeding
    stderr: float
    finest: float  # the least error that will be asked of this ad
    trials: int
    least_work: int
    most_work: int
    earlier: Measured
    is_alike: bool  # whether its seeds were much the same, which spares a pilot
    general: GeneralControl | None
    turned: StagedTable | None  # the graph for walks
    runaway: Thinning = KEEP_ALL  # of the cascades that are far past any use, if no error is asked

    @property
    def result_bytes(self) -> int:
        return 40 * len(self.seeding.seeds) + (1 << 16)

    def __call__(self) -> Measured:
        steps, outcomes = self.steps(), None
        try:
            while True:
                outcomes = [task() for task in steps.send(outcomes)]
        except StopIteration as end:
            return end.value

    def steps(self) -> Generator[list[Any], Any, Measured]:
        known, is_open = self.earlier._replace(walked=None), self.stderr < math.inf
        if not (self.is_alike and is_open):
            least, thinning = (0, KEEP_ALL) if is_open else (self.trials, self.runaway)
            (pilot,) = yield [Pilot(self.seeding, least, self.least_work // 4, thinning)]
            if (spread := estimate_spread(pilot, thinning.cap)).stderr == math.inf:
                # Too few runaways were finished to stand for the others, so they are rare.
                (pilot,) = yield [Pilot(self.seeding, least, self.least_work // 4)]
                spread = estimate_spread(pilot, KEEP_ALL.cap)
            known = self._after_pilot(known, spread)
            if known.spread.stderr <= self.stderr and known.spread.trials >= self.trials:
                return known
        design, tally = self._design(known), None
        for number in range(MOST_ROUNDS):
            trials = self._trials_to_go(design, known.spread if tally else None)
            if tally:  # the trials so far may show that the design was a poor one
                other = self._design(known)
                afresh = self._trials_to_go(other, None)
                is_new = (other.thinning, other.control) != (design.thinning, design.control)
                if is_new and SWITCH * afresh * other.trial_work < trials * design.trial_work:
                    design, trials, tally = other, afresh, None
            if trials <= 0:
                break
            work = trials * design.trial_work + (known.control_work if design.control else 0)
            if design.control and not known.gain:  # a few trials tell how many are needed
                trials = min(trials, design.least_trials)
                work = min(work, SWITCH * (trials * design.trial_work + known.control_work))
            if walk := self._walk(known, work):
                (walked,) = yield [walk]
                known = known._replace(walk_cost=walked.cost)
                if walked.stderr <= self.stderr:
                    if self.trials:
                        (plain,) = yield [Simulate(self.seeding, ("shape",), self.trials)]
                        known = known._replace(spread=estimate_spread(plain, KEEP_ALL.cap))
                    return known._replace(walked=walked)
            tallies: list[Tally] = yield self._blocks(design, trials, number)
            tally = sum(tallies, tally) if tally else sum(tallies[1:], tallies[0])
            spread = estimate_spread(tally, design.thinning.cap)
            known = known._replace(seeds=self.seeding.seeds, spread=spread)
            if design.control:
                gain = spread.variance / max(spread.stderr**2 * spread.trials, 1e-12)
                known = known._replace(gain=min(max(gain, 1.0), MOST_GAIN), control_work=0)
            if spread.stderr <= self.stderr:
                break
        return known

    def _walk(self, known: Measured, work: float) -> Walk | None:
        """Return walks to take the place of so much work, if they may be cheaper."""
        is_dear = known.spread.variance > max(self.trials, LANES) * self.stderr**2
        sweeps = WALKS_FROM * (self.seeding.graph.edges + LEAST_WORK)
        if (
            self.turned
            and is_dear
            and work > max(sweeps, WALK_COST * known.walk_cost / self.stderr**2)
        ):
            errors = self.stderr, min(self.finest, self.stderr)
            return Walk(self.seeding, self.turned, known.spread.mean, *errors, work / WALK_COST)
        return None

    def _after_pilot(self, known: Measured, spread: Spread) -> Measured:
        known, general = known._replace(seeds=self.seeding.seeds, spread=spread), self.general
        if general is None:
            return known
        is_small = spread.mean**2 + spread.variance <= general.most * spread.mean
        edges = self.seeding.graph.edges
        if is_small:
            work = control_variate_work(edges, 0) / general.ads
            return known._replace(control=general.control, control_work=work)
        work = control_variate_work(edges, spread.mean)
        return known._replace(control=LazyControlVariate(self.seeding), control_work=work)

    def _design(self, known: Measured) -> _Design:
        """Choose plain, thinned or controlled trials, whichever promise the least work."""
        spread, overhead = known.spread, self.seeding.overhead
        work, plain_trials = spread.mean + overhead, spread.variance / self.stderr**2
        least = max(self.trials, LANES, int(self.least_work / work))
        if plain_trials > 4 * least:
            cap, every = thinning = thinning_for_cascades(spread.sizes, spread.weights, overhead)
            if every > 1:
                early = float(np.average(np.minimum(spread.sizes, 2 * cap), weights=spread.weights))
                work = early + (spread.mean - early) / every + overhead
                least = max(least, int(LEAST_KEPT_TRIALS * every / spread.chance_above(cap)))
                return _Design(least, 1.1 * spread.variance, work, thinning)
        fewest = max(least, LEAST_CONTROLLED_TRIALS)
        trials = max(plain_trials / (known.gain or LIKELY_GAIN), fewest)
        share = (self.finest / self.stderr) ** 2 if self.finest < self.stderr else 1.0
        controlled = CONTROLLED_COST * trials * work + share * known.control_work
        # Controlled trials often end far finer than was asked, which spares the next measurement.
        if known.control and controlled < SWITCH * max(plain_trials, least) * work:
            variance = spread.variance / (known.gain or LIKELY_GAIN)
            return _Design(fewest, variance, CONTROLLED_COST * work, control=known.control)
        return _Design(least, spread.variance, work)

    def _trials_to_go(self, design: _Design, so_far: Spread | None) -> float:
        variance, work, done = design.variance, design.trial_work, 0
        if so_far:
            done = so_far.trials
            variance = min(so_far.stderr, 30 * self.stderr) ** 2 * done
            if design.thinning == KEEP_ALL:
                work = so_far.mean + self.seeding.overhead
        wanted = min(EXTRA_TRIALS * variance / self.stderr**2, self.most_work / work)
        return max(wanted, design.least_trials) - done

    def _blocks(self, design: _Design, trials: float, number: int) -> list[Simulate]:
        count = math.ceil(trials / max(LANES, BLOCK_WORK / design.trial_work))
        each = LANES * math.ceil(trials / count / LANES)
        return [
            Simulate(self.seeding, (number, block), each, design.control, design.thinning)
            for block in range(count)
        ]
