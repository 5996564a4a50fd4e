"""The stand-in ad server, which serves planned pairs, lets posts spread, and keeps the logs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.ads import Ad, ad_ids
from socialads_spark.campaign.billing.budgets import pools_of
from socialads_spark.campaign.campaign import Campaign
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.day import Day
from socialads_spark.diffusion.streams import lots
from socialads_spark.engines.staged_graph import load_graph
from socialads_spark.play.stopping import first_stop
from socialads_spark.play.truth import Events, Post, Truth

TIME = pa.timestamp("us", "UTC")
LOG_COLUMNS = ["ad_id", "user_id", "time"]
LONG_AGO = 1e30  # seconds; the age of an engagement that has no time, whose cascade is over


@dataclass(frozen=True)
class AdServer:
    """What the waves so far have set off. It never changes, so that a task can be retried."""

    opened_at: float
    stops: bool  # whether it stops an ad whose budget is spent
    postings: Sequence[np.ndarray]  # what each ad had been billed until then
    shown_before: Sequence[np.ndarray]  # each ad's users, once for each impression until then
    shown: Sequence[Events]  # of each ad, since then
    reached: Sequence[Events]  # all who have engaged or, with no further wave, will

    def engaged(self, ad: int) -> Events:
        """Return the engagements that were not in the logs at the opening."""
        return self.reached[ad].where(self.reached[ad].times >= self.opened_at)

    def serve(
        self, truth: Truth, campaign: Campaign, seeds: Sequence[np.ndarray], wave: int, clock: Clock
    ) -> "AdServer":
        """Show each ad to its seeds who visit before it stops, up to its frequency cap."""
        shown, reached = list(self.shown), list(self.reached)
        for pool in (pool for pool in pools_of(campaign.ads) if any(len(seeds[n]) for n in pool)):
            ads = [campaign.ads[n] for n in pool]
            offers = [self._offers(truth, n, campaign.ads[n], seeds[n], wave, clock) for n in pool]
            while True:
                for n, served in zip(pool, offers, strict=True):
                    shown[n] = self.shown[n].joined(served)
                    reached[n] = self._reached_with(truth, n, served)
                if not self.stops:
                    break
                events = [shown[n] if campaign.ads[n].by_impression else reached[n] for n in pool]
                billable = [times[times >= self.opened_at] for _, times in events]
                postings, times = [self.postings[n] for n in pool], [e.times for e in offers]
                prevented = first_stop(ads, postings, billable, times, clock)
                if not any(map(np.any, prevented)):
                    break
                offers = [e.where(~is_cut) for e, is_cut in zip(offers, prevented, strict=True)]
        return replace(self, shown=shown, reached=reached)

    def _offers(
        self, truth: Truth, number: int, ad: Ad, seeds: np.ndarray, wave: int, clock: Clock
    ) -> Events:
        """Return the impressions that an ad gets if nothing stops it."""
        users = seeds[self._views(number, seeds) < ad.frequency_cap].astype(np.int64)
        visitors = truth.visitors(users, wave, clock)
        return truth.posts[number].served(visitors.where(visitors.times < ad.terms.end), wave)

    def _reached_with(self, truth: Truth, ad: int, served: Events) -> Events:
        post, views = truth.posts[ad], self._views(ad, served.users)
        clicks = post.clicks(served, truth.clicks[ad].of(served.users, views), views)
        return spread(post, self.reached[ad], clicks)

    def _views(self, ad: int, users: np.ndarray) -> np.ndarray:
        seen = np.sort(np.append(self.shown_before[ad], self.shown[ad].users))
        return seen.searchsorted(users, "right") - seen.searchsorted(users)

    def logs(self, truth: Truth, campaign: Campaign, now: float) -> dict[str, pa.Table]:
        """Return the rows that have reached `shown` and `engaged` by a time, to the second."""
        ads, tables = range(len(self.shown)), {}
        for name, events in (("shown", self.shown), ("engaged", [self.engaged(ad) for ad in ads])):
            rows = [events[a].where(truth.posts[a].logged_at(name, events[a]) < now) for a in ads]
            users, times = map(np.concatenate, zip(*rows, strict=True))
            ids = ad_ids(campaign.ads).take(np.repeat(ads, [len(of_ad.users) for of_ad in rows]))
            times = pa.array(np.floor(times).astype(np.int64) * 1_000_000, TIME)
            tables[name] = pa.table([ids, campaign.index.ids.take(users), times], LOG_COLUMNS)
        return tables


def open_server(truth: Truth, day: Day, until: float, stops: bool) -> AdServer:
    """Take over from a day's logs: their cascades go on, and users find the posts until a time."""
    assert day.clock
    now, delivery, reached = day.clock.now, day.delivery, []
    visits = day.campaign.visits(np.arange(day.campaign.users))
    for ad, post in enumerate(truth.posts):
        if (terms := day.ads[ad].terms).has_ended(day.clock):
            reached.append(Events())
            continue
        ages = np.nan_to_num(delivery.ages[ad] + delivery.tick / 2, nan=LONG_AGO)
        known = Events(delivery.engaged[ad].astype(np.int64), now - ages)
        prompted = post.passed_on(known, quiet_until=now)
        # Nobody knows whose clicks the logs still lack, so users like its seeds stand in.
        users = delivery.shown[ad] if len(delivery.shown[ad]) else np.arange(len(visits))
        users = np.setdiff1d(users, delivery.engaged[ad])
        chances = post.late_clicks / max(len(users), 1)
        late = Events(users.astype(np.int64), np.full(len(users), now))
        prompted = prompted.joined(late.where(lots(users, *post.name, "late") < chances))
        start = max(terms.start, now)
        if post.organic_rate and (span := min(terms.end, until) - start) > 0:
            expected = post.organic_rate * span * visits / (visits.sum() or 1)
            prompted = prompted.joined(post.finders(expected, start, span))
        reached.append(spread(post, known, prompted))
    return AdServer(
        now, stops, delivery.postings, delivery.shown, [Events()] * len(reached), reached
    )


def spread(post: Post, reached: Events, prompted: Events) -> Events:
    """Return all whom a post reaches once more users are prompted, each at its earliest time."""
    if not len(prompted.users):
        return reached
    earliest = np.full(load_graph(post.graph).users, np.inf)
    earliest[reached.users] = reached.times
    while len((sooner := prompted.where(prompted.times < earliest[prompted.users])).users):
        np.minimum.at(earliest, sooner.users, sooner.times)
        users = np.unique(sooner.users)
        prompted = post.passed_on(Events(users, earliest[users]))
    users = np.flatnonzero(earliest < np.inf)
    return Events(users, earliest[users])
