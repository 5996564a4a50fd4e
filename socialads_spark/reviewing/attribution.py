"""Finding the causes of engagements: the workers set each ad's rows against its graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from socialads_spark.campaign.ads import Ad
from socialads_spark.campaign.billing.posting import TASK_ROWS, Billable, runs_of
from socialads_spark.campaign.billing.rows import Rows, StagedRows, is_within_dates
from socialads_spark.campaign.clicks import ClickRates
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.day import Day
from socialads_spark.campaign.delivery_log import CLOCK_TICKS
from socialads_spark.campaign.logs import LOGS, Logs
from socialads_spark.diffusion.graph import AdView, edges_from
from socialads_spark.engines.base import Engine
from socialads_spark.engines.staged_graph import load_graph
from socialads_spark.jit.compiled import as_read_only, kernel
from socialads_spark.network.graphs import Graphs
from socialads_spark.progress import Progress
from socialads_spark.reviewing.causes import BINS, LAGS, STRAY, Evidence, Shared, Split, split
from socialads_spark.storage.staging import StagedTable

# What all ads share is fitted on a run of them with about so many engagements. An engagement is as
# much work as this many impressions.
FITTED, ENGAGEMENT_ROWS = 100_000, 16
SKEW = 60  # seconds by which a click may be logged before its impression


def causes_of(
    engine: Engine,
    day: Day,
    logs: Logs,
    graphs: Graphs,
    since: float,
    engagements: np.ndarray,
    progress: Progress,
) -> tuple[Split, float]:
    """Share out each ad's `engagements`, which are those from `since` on.

    Also return the ties that the graph seems to lack, over those that it has.
    """
    campaign, visits = day.campaign, day.campaign.visit_rates
    assert day.clock and logs.billable
    if visits is not None:  # nobody is sure never to come
        visits = ((visits + 0.01) / (visits + 0.01).sum()).astype(np.float32)
    logged = Logged(logs.billable, visits, day.clock, since)
    ads = [
        Reviewed(number, ad, graph.table, graph.view, campaign.clicks[number])
        for number, (ad, graph) in enumerate(zip(campaign.ads, graphs.of_ad, strict=True))
    ]
    shown, engaged = (logs.counts(name, len(ads))["staged"][:-1] for name in LOGS)
    work = shown + ENGAGEMENT_ROWS * engaged
    with progress.stage("review"):
        fitted = max(runs_of(engaged, FITTED), key=lambda run: engaged[run].sum())
        ((_, shared),) = engine.run([partial(logged.attribute, ads[fitted], None)])
        size = min(TASK_ROWS, work.sum() / engine.cores + 1)
        tasks = [partial(logged.attribute, ads[run], shared) for run in runs_of(work, size)]
        splits = [part for part, _ in progress.track(engine.run(tasks), len(tasks))]
    counts, variances, shifts = map(np.hstack, zip(*splits, strict=True))
    # The users who are not in the graph are taken to be like the others, though any may not be.
    totals = counts.sum(axis=0)
    shares = np.where(totals > 0, counts / totals.clip(1e-30), 1 / 3)
    variances += ((engagements - totals).round() / 3) ** 2
    return Split(shares * engagements, variances, shifts), float(shared.unseen.sum())


class Reviewed(NamedTuple):
    """One ad, as a worker needs it."""

    number: int
    ad: Ad
    graph: StagedTable
    view: AdView
    clicks: ClickRates


@dataclass(frozen=True)
class Logged:
    """The staged rows of both logs, and what tells who is likely to find a post alone."""

    rows: Billable
    visits: np.ndarray | None  # [users]; each one's share of all
    clock: Clock
    since: float

    def attribute(self, ads: Sequence[Reviewed], known: Shared | None) -> tuple[Split, Shared]:
        """The task that finds the causes of the engagements of a run of ads."""
        logs = {"shown": StagedRows(self.rows.shown), "engaged": StagedRows(self.rows.engaged)}
        shares, parts = dict[int, np.ndarray](), []
        for place, ad in enumerate(ads):
            if id(ad.graph) not in shares:
                graph = load_graph(ad.graph)
                _count_ties(as_read_only(graph.slots), counts := np.zeros(graph.users, np.int32))
                shares = {id(ad.graph): (counts + 0.5) / (counts.sum() + graph.users / 2)}
            shown, engaged = (self._firsts(ad.ad, name, logs[name].of(ad.number)) for name in logs)
            parts.append(_evidence(place, ad, shown, engaged, shares[id(ad.graph)], self))
        return split(Evidence(*map(np.concatenate, zip(*parts, strict=True))), known)

    def _firsts(self, ad: Ad, log: str, rows: Rows) -> Rows:
        """Return the first row of each user of the graph, within the ad's dates."""
        is_within = is_within_dates(ad, log, rows.times, self.clock)
        rows = rows.take(is_within & (rows.users >= 0) & ~(rows.amounts < 0))
        return rows.firsts(rows.times)


@kernel
def _count_ties(slots: np.ndarray, counts: np.ndarray) -> None:
    """`np.bincount` would first copy every edge."""
    for slot in range(len(slots)):
        counts[slots[slot].target] += 1


def _bins_of(lags: np.ndarray) -> np.ndarray:
    return (LAGS.searchsorted(lags, "right") - 1).clip(0, BINS - 1)


def _evidence(
    place: int, ad: Reviewed, shown: Rows, engaged: Rows, tie_shares: np.ndarray, logged: Logged
) -> Evidence:
    start, end, visits = ad.ad.terms.start, min(ad.ad.terms.end, logged.clock.now), logged.visits
    users, count = engaged.users.astype(np.int64), len(engaged.users)
    first_row = np.fmin.reduce(np.append(engaged.times, shown.times), initial=end)
    first = start if start > -np.inf else first_row
    span, is_timed = max(end - first, 1.0), not np.isnan(engaged.times).all()
    times = np.nan_to_num(engaged.times, nan=first) if is_timed else np.full(count, first)
    ticks = (tick for tick in CLOCK_TICKS if count > 4 and not (np.diff(times) % tick).any())
    tick = float(next(ticks, 1) if is_timed else span)

    seen = shown.users.searchsorted(users).clip(max=len(shown.users) - 1)
    ctr, lags = np.zeros(count), np.zeros(count)
    if len(shown.users):
        lags = np.nan_to_num(times - shown.times[seen]) * is_timed
        ctr = ad.clicks.of(users).clip(1e-6) * (shown.users[seen] == users) * (lags > -SKEW - tick)

    parents, targets, p = edges_from(load_graph(ad.graph), ad.view, users)
    rates = -np.log1p(-p.astype(np.float64).clip(1e-6, 0.99))
    children = users.searchsorted(targets).clip(max=max(count - 1, 0))
    waits = times[children] - times[parents]
    links = np.flatnonzero((users[children] == targets) & (waits >= 0))
    # Of two who engaged within the same tick, either may have been first.
    weights = rates[links] * np.where(waits[links] > 0, 1, 0.5)
    friends = np.bincount(children[links] * BINS + _bins_of(waits[links]), weights, count * BINS)

    order, outgoing = np.argsort(times, kind="stable"), np.bincount(parents, rates, count)
    passed = np.append(0, np.cumsum(outgoing[order]))
    crowd = -np.diff(passed[times[order].searchsorted(times[:, None] - LAGS, "right")], axis=1)
    crowd[:, 0] = (crowd[:, 0] - outgoing).clip(0) / 2

    alone = (1 / len(tie_shares) if visits is None else visits[users]) / span
    return Evidence(
        ads=np.full(count, place),
        ctr=ctr,
        click_bins=_bins_of(lags),
        friend_hazards=friends.reshape(count, BINS).astype(np.float32),
        crowd_hazards=crowd.astype(np.float32),
        ties=np.column_stack([tie_shares[users], np.full(count, 1 / len(tie_shares))]),
        alone=alone * np.where(times <= end, 1, STRAY),
        clicks_due=np.array([ad.clicks.of(shown.users).sum()]),
        responses_due=np.array([rates.sum()]),
        tick=np.full(count, tick),
        is_counted=~(engaged.times < logged.since),
    )
