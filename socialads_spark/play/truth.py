"""The hidden truth of one play, which only the ad server may ask.

All planners meet common random numbers: each is named by what it decides, such as one edge of one
post, and never by when it is drawn. So they have the same luck, wherever their plans have led them.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from socialads_spark.campaign.clicks import ClickRates
from socialads_spark.campaign.clock import Clock
from socialads_spark.diffusion.graph import LANES, AdView, edges_from
from socialads_spark.diffusion.priors import Priors
from socialads_spark.diffusion.streams import Name, lots, stream
from socialads_spark.engines.staged_graph import load_graph
from socialads_spark.network.graphs import Graphs
from socialads_spark.planning.market.terms import Terms
from socialads_spark.storage.staging import StagedTable

if TYPE_CHECKING:  # executors have no pydantic
    from socialads_spark.play.options import Departures

LEAST_SHAPE = 1e-3  # of a Beta, which stands in where a deviation is larger than any can have


class Events(NamedTuple):
    """Users, and the time at which something befalls each, in seconds since 1970."""

    users: np.ndarray = np.empty(0, np.int64)
    times: np.ndarray = np.empty(0)

    def where(self, is_kept: np.ndarray) -> "Events":
        return Events(self.users[is_kept], self.times[is_kept])

    def joined(self, other: "Events") -> "Events":
        return Events(np.append(self.users, other.users), np.append(self.times, other.times))


@dataclass(frozen=True)
class Post:
    """How one ad really fares."""

    name: Name  # of its random numbers
    graph: StagedTable
    view: AdView  # at its true appeal
    click_factor: float
    delay: float  # the median seconds of a follower's response
    priors: Priors  # which have the shape of the delays
    serve_rate: float = 1.0
    organic_rate: float = 0.0  # users a second
    fade_rate: float = 0.0  # at which the logarithm of its click rates and appeal falls, a second
    fades_from: float = 0.0
    log_lags: Mapping[str, float] = field(default_factory=dict)  # each log's mean, in seconds
    late_clicks: float = 0.0  # that the given logs lack

    def served(self, visitors: Events, wave: int) -> Events:
        """Return the visitors for whom the ad wins its auction."""
        auctions = lots(visitors.users, *self.name, "auction", wave)
        return visitors.where(auctions < self.serve_rate)

    def clicks(self, shown: Events, ctr: np.ndarray, views: np.ndarray | int = 0) -> Events:
        """Return those who engage with the ad itself, which each has seen so often before.

        `ctr` are their rates at this showing, but for the post's own factor.
        """
        rates = np.minimum(ctr * self.click_factor, 1) * self._decay(shown.times)
        showings = np.asarray(views, np.int64) << 32 | shown.users
        return shown.where(lots(showings, *self.name, "click") < rates)

    def finders(self, expected: np.ndarray, start: float, span: float) -> Events:
        """Return who finds the post alone, where each user is `expected` to so often in a span."""
        users = np.flatnonzero(expected)
        waits = -np.log1p(-lots(users, *self.name, "find")) / expected[users]
        return Events(users, start + span * waits).where(waits < 1)

    def passed_on(self, engaged: Events, quiet_until: float = -math.inf) -> Events:
        """Return the followers whom these users prompt, given that none responded until a time.

        One draw tells both whether an edge fires and how late. So a user who engages sooner prompts
        no fewer followers, and none of them later.
        """
        place, followers, p = edges_from(load_graph(self.graph), self.view, engaged.users)
        times = engaged.times[place]
        p = 1 - (1 - p.astype(np.float64)) ** self._decay(engaged.times)[place]
        draw = lots(engaged.users[place] << 32 | followers, *self.name, "edge")
        if quiet_until > -math.inf:
            past = p * self.priors.share_due(quiet_until - times, self.delay)
            draw = past + draw * (1 - past)
        fires = draw < p
        lags = self.priors.seconds_until(draw[fires] / p[fires], self.delay)
        responses = np.maximum(times[fires] + lags, quiet_until)
        return Events(followers[fires].astype(np.int64), responses)

    def logged_at(self, log: str, rows: Events) -> np.ndarray:
        """Return when each row reaches a log. Lags are exponential."""
        if not self.log_lags.get(log):
            return rows.times
        return rows.times - self.log_lags[log] * np.log1p(-lots(rows.users, *self.name, log))

    def _decay(self, times: np.ndarray) -> np.ndarray:
        return np.exp(-self.fade_rate * (times - self.fades_from).clip(0))


@dataclass(frozen=True)
class Truth:
    name: Name  # of the play
    posts: Sequence[Post]  # of each ad
    clicks: Sequence[ClickRates]  # of each ad, with the users' true factors
    visit_rates: np.ndarray | None  # [users]; None where all visit

    def visitors(self, users: np.ndarray, wave: int, clock: Clock) -> Events:
        """Return those of some users who visit during a wave, which has this clock."""
        rates = 1 if self.visit_rates is None else self.visit_rates[users]
        users = users[lots(users, *self.name, "visit", wave) < rates]
        hours = lots(users, *self.name, "hour", wave)
        return Events(users, clock.now + (clock.end - clock.now) * hours)


def draw_truth(
    name: Name, terms: Terms, graphs: Graphs, world: "Departures", budgets: np.ndarray, until: float
) -> Truth:
    """Draw each post and each user from what is believed of it on a day, uncertainty included.

    `budgets` are in engagements, and an ad with no end of its own ends at `until`.
    """
    day, posterior, posts = terms.day, terms.posterior, []
    assert day.clock
    now = day.clock.now
    lags = {"shown": posterior.feeds.shown.lag, "engaged": posterior.feeds.engaged.lag}
    if world.log_lag is not None:
        lags = dict.fromkeys(lags, world.log_lag / math.log(2))
    for number, (ad, graph) in enumerate(zip(day.ads, graphs.of_ad, strict=True)):
        post_name, start, end = (*name, ad.id), ad.terms.start, ad.terms.end
        appeal, clicks, delay, deviation = (LANES * lots(np.arange(4), *post_name, "lanes")).astype(
            int
        )
        serve_rate = posterior.win_rates[number, deviation]
        organic_rate, fade_rate = posterior.organic_rates[number], posterior.decay
        if world.organic is not None:
            span = (end if end < math.inf else until) - (start if start > -math.inf else now)
            organic_rate = world.organic * budgets[number] / max(span, 1)
        post = Post(
            name=post_name,
            graph=graph.table,
            view=graph.view.at(posterior.appeals[number, appeal] * world.chances)._replace(
                scales_sure_edges=day.priors.appeal_deviation is None
            ),
            click_factor=posterior.click_factors[number, clicks],
            delay=posterior.delays[number, delay],
            priors=day.priors,
            serve_rate=serve_rate if world.serve_rate is None else world.serve_rate,
            organic_rate=organic_rate,
            fade_rate=math.log(2) / world.half_life if world.half_life else fade_rate,
            fades_from=max(start, now),
            log_lags=lags,
            late_clicks=terms.coming.late_clicks[number],
        )
        posts.append(post)
    campaign, rng = day.campaign, np.random.default_rng(int(stream(*name, "users")))
    visit_rates = _drawn_rates(campaign.visit_rates, campaign.visit_stderrs, rng)
    factors = _drawn_factors(campaign.ctr_factors, campaign.ctr_factor_stderrs, rng)
    return Truth(name, posts, [replace(c, factors=factors) for c in campaign.clicks], visit_rates)


def _drawn_rates(
    means: np.ndarray | None, stderrs: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray | None:
    """Draw from Beta(m n, (1 - m) n), whose variance is m (1 - m) / (n + 1)."""
    if means is None or stderrs is None:
        return means
    drawn, users = means.copy(), np.flatnonzero((stderrs > 0) & (means > 0) & (means < 1))
    means = means[users]
    counts = (means * (1 - means) / stderrs[users] ** 2 - 1).clip(LEAST_SHAPE)
    drawn[users] = rng.beta(means * counts, (1 - means) * counts)
    return drawn


def _drawn_factors(
    means: np.ndarray | None, stderrs: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray | None:
    """Draw from the gamma distribution of shape (m / s)², whose mean is m and deviation s."""
    if means is None or stderrs is None:
        return means
    drawn, users = means.copy(), np.flatnonzero((stderrs > 0) & (means > 0))
    shapes = (means[users] / stderrs[users]) ** 2
    drawn[users] = rng.gamma(shapes, means[users] / shapes)
    return drawn
