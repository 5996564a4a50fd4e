"""A world for `simulate` whose laws are not those that the planner fits. No planner is told of it.

Only the ad server's bookkeeping is the product's: its logs, its frequency caps and its stops.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from unittest.mock import patch

import numpy as np

from socialads_spark.campaign.clock import Clock
from socialads_spark.diffusion.graph import edges_from
from socialads_spark.diffusion.streams import Name, lots, stream
from socialads_spark.engines.staged_graph import load_graph
from socialads_spark.network.graphs import Graphs
from socialads_spark.planning.market.terms import Terms
from socialads_spark.play import experiment
from socialads_spark.play.truth import Events, Post, Truth

HOUR, DAY = 3_600, 86_400


@dataclass(frozen=True, kw_only=True)
class RoughPost(Post):
    appeal: float
    contested: np.ndarray  # [users]; whether other bidders want the user, as one who often clicks

    def served(self, visitors: Events, wave: int) -> Events:
        """The win rate is drawn anew each day, and is lower for those whom others want."""
        (today,) = 0.55 + 0.4 * lots(np.array([wave]), *self.name, "competition")
        rates = today * np.where(self.contested[visitors.users], 0.7, 1)
        return visitors.where(lots(visitors.users, *self.name, "auction", wave) < rates)

    def clicks(self, shown: Events, ctr: np.ndarray, views: np.ndarray | int = 0) -> Events:
        """Each post suits a third of the users, who click it four times as often as the rest."""
        is_suited = lots(shown.users, *self.name, "taste") < 1 / 3
        return super().clicks(shown, ctr * np.where(is_suited, 2, 0.5), views)

    def finders(self, expected: np.ndarray, start: float, span: float) -> Events:
        """Those who find a post alone come in a burst when it starts."""
        users, times = super().finders(expected, start, span)
        return Events(users, start + span * ((times - start) / span) ** 3)

    def passed_on(self, engaged: Events, quiet_until: float = -math.inf) -> Events:
        """A quarter of the edges are dead, large accounts are heeded less, and delays are Lomax."""
        place, followers, p = edges_from(load_graph(self.graph), self.view, engaged.users)
        edges, times = engaged.users[place] << 32 | followers, engaged.times[place]
        heed = 1.6 * np.bincount(place)[place] ** -0.07 * (lots(edges, "dead") > 0.25)
        fires = lots(edges, *self.name, "edge") < p * heed * self.appeal * self._decay(times)
        lags = 5 * HOUR * ((1 - lots(edges[fires], *self.name, "lag")) ** -0.5 - 1)
        return Events(followers[fires].astype(np.int64), times[fires] + lags)

    def logged_at(self, log: str, rows: Events) -> np.ndarray:
        """The logs are loaded every 7 hours, and one row in ten misses its load and two more."""
        is_late = lots(rows.users, *self.name, log) < 0.1
        return 7 * HOUR * (np.ceil(rows.times / (7 * HOUR)) + 3 * is_late)

    def _decay(self, times: np.ndarray) -> np.ndarray:
        """Interest falls as a power of the post's age: fast at first, and then slowly."""
        return (1 + (times - self.fades_from).clip(0) / DAY) ** -0.3


class RoughTruth(Truth):
    def visitors(self, users: np.ndarray, wave: int, clock: Clock) -> Events:
        """Visits come in spells of three days, and mostly late in the day."""
        spells = (wave + users % 3) // 3
        users = users[lots(spells << 32 | users, *self.name, "visit") < self.visit_rates[users]]
        hours = np.sqrt(lots(users, *self.name, "hour", wave))
        return Events(users, clock.now + (clock.end - clock.now) * hours)


def draw_truth(
    name: Name, terms: Terms, graphs: Graphs, _: object, budgets: np.ndarray, until: float
) -> Truth:
    """Draw each post. Appeals are gamma, but one post in 15 is a hit, at three times that."""
    day, rng, posts = terms.day, np.random.default_rng(int(stream(*name))), []
    campaign, given = day.campaign, day.campaign.ctr_factors
    for ad, graph, budget in zip(day.ads, graphs.of_ad, budgets, strict=True):
        post = RoughPost(
            name=(*name, ad.id),
            graph=graph.table,
            view=graph.view,
            click_factor=rng.uniform(0.6, 1.6),
            delay=math.nan,
            priors=day.priors,
            organic_rate=rng.exponential(0.06) * budget / (ad.terms.end - ad.terms.start),
            fades_from=ad.terms.start,
            appeal=rng.gamma(4, 1 / 4) * (3 if rng.random() < 1 / 15 else 1),
            contested=given > np.quantile(given, 0.8),
        )
        posts.append(post)
    factors = given**0.75 / np.mean(given**0.75)  # the click model overstates how users differ
    clicks = [replace(rates, factors=factors) for rates in campaign.clicks]
    return RoughTruth(name, posts, clicks, campaign.visit_rates)


@contextmanager
def rough_world() -> Iterator[None]:
    with patch.object(experiment, "draw_truth", draw_truth):
        yield
