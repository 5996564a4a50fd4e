"""Counting what an ad's logs show, beside what the rates given would lead one to expect."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from socialads_spark.diffusion.evidence import Observed, delays, trace
from socialads_spark.diffusion.priors import Priors
from socialads_spark.engines.staged_graph import load_graph
from socialads_spark.network.graphs import AdGraph

AGES = 28  # bins of rows by their age, each a day or a longer wave; the last holds all older ones


class Counts(NamedTuple):
    """The first three are [2, AGES]: what happened, and the exposure to that."""

    clicks: np.ndarray  # beside the clicks at the rates given
    earned: np.ndarray  # engagements through friends, beside those at an appeal of 1
    organic: np.ndarray  # engagements with neither cause, beside the seconds watched
    delays: np.ndarray  # [LANES]; equally likely median seconds that a response takes
    unlogged: float  # the logged impressions' clicks, at the rates given, that no log holds yet
    # The followers of recent engagers: their chance of responding yet, at an appeal of 1, and the
    # responses that would come within the horizon.
    followers: np.ndarray
    chances: np.ndarray
    soon: float


@dataclass(frozen=True)
class CountLogs:
    """A task that counts one ad's logs."""

    graph: AdGraph
    observed: Observed
    priors: Priors
    shown_ages: np.ndarray  # seconds, like all that follow but the next
    clicks_logged: np.ndarray  # for each impression, the chance that its click would be in the log
    click_delay: float
    watched: tuple[float, float]  # the ages between which both logs are complete
    horizon: float
    span: float  # of a bin

    @property
    def result_bytes(self) -> int:
        return 100 * len(self.observed.engaged)

    def __call__(self) -> Counts:
        observed, priors = self.observed, self.priors
        found = trace(load_graph(self.graph.table), self.graph.view.weights, observed, priors)
        links, count, ages = found.links, len(observed.engaged), observed.ages + observed.tick / 2
        # An engagement is shared among its causes by how likely each was to bring it just then.
        is_seed, last = found.clicked >= 0, np.zeros(count, np.int64)
        last[found.clicked[is_seed]] = np.flatnonzero(is_seed)
        window = max(self.click_delay, observed.tick, 60.0)
        waits = np.append(self.shown_ages, 0)[last] - ages
        by_ad = found.seed_ctr * np.exp(-np.nan_to_num(np.abs(waits) / window).clip(max=500))
        lags = ages[links.parent] - ages[links.child]
        due = priors.share_due(lags + window, found.delay) - priors.share_due(lags, found.delay)
        by_friends = np.bincount(links.child, links.p * np.nan_to_num(due, nan=1), count)
        clicked = by_ad / (by_ad + by_friends).clip(1e-300)
        pull = np.bincount(links.child, links.p, count) + found.unprompted
        earned = links.p * ((1 - clicked) / pull)[links.child]
        exposure = np.bincount(found.parent, found.p, count)
        exposure = (exposure + np.bincount(links.parent, links.p, count)) * found.elapsed
        newest, oldest = self.watched
        uncaused = (1 - clicked) * found.unprompted / pull * (ages > newest) * (ages <= oldest)
        bounds = np.append(self.span * np.arange(AGES), np.inf).clip(newest, max(oldest, newest))
        later = priors.share_due(ages + self.horizon, found.delay)
        soon = np.nan_to_num(later - priors.share_due(ages, found.delay))
        ctr, logged = observed.ctr[~is_seed], self.clicks_logged[~is_seed]  # with no click yet
        return Counts(
            clicks=self._binned(
                (np.append(self.shown_ages, 0)[last], clicked),
                (self.shown_ages, observed.ctr * self.clicks_logged),
            ),
            earned=self._binned((ages[links.parent], earned), (ages, exposure)),
            organic=np.array([*self._binned((ages, uncaused)), np.diff(bounds)]),
            delays=delays(priors, found.log_posterior),
            unlogged=float(np.sum(ctr * (1 - logged) / (1 - ctr * logged).clip(1e-9))),
            followers=(pending := found.pending(found.p))[0],
            chances=pending[1],
            soon=float(np.sum(found.p * soon[found.parent])),
        )

    def _binned(self, *rows: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        bins = [np.nan_to_num(ages / self.span).clip(0, AGES - 1).astype(int) for ages, _ in rows]
        return np.array([np.bincount(at, row[1], AGES) for at, row in zip(bins, rows, strict=True)])
