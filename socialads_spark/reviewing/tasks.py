"""The workers' part of a review: each ad's rows of both logs, set against its graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from socialads_spark.campaign.ads import Ad
from socialads_spark.campaign.billing.posting import Billable
from socialads_spark.campaign.billing.rows import Rows, StagedRows, is_within_dates
from socialads_spark.campaign.clicks import ClickRates
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.flight import CLOCK_TICKS
from socialads_spark.diffusion.graph import AdView, edges_from
from socialads_spark.engines.staged_graph import load_graph
from socialads_spark.jit.compiled import as_read_only, kernel
from socialads_spark.reviewing.causes import (
    BINS,
    LAGS,
    STRAY,
    Evidence,
    Habits,
    Split,
    bins_of,
    split,
)
from socialads_spark.storage.staging import StagedTable

SKEW = 60  # seconds by which a click may be logged before its impression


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

    def evidence(self, ads: Sequence[Reviewed]) -> Evidence:
        logs = {"shown": StagedRows(self.rows.shown), "engaged": StagedRows(self.rows.engaged)}
        shares, parts = dict[int, np.ndarray](), []
        for place, ad in enumerate(ads):
            if id(ad.graph) not in shares:
                graph = load_graph(ad.graph)
                _count_ties(as_read_only(graph.slots), counts := np.zeros(graph.users, np.int32))
                shares = {id(ad.graph): (counts + 0.5) / (counts.sum() + graph.users / 2)}
            shown, engaged = (self._firsts(ad.ad, name, logs[name].of(ad.number)) for name in logs)
            parts.append(_evidence(place, ad, shown, engaged, shares[id(ad.graph)], self))
        return Evidence(*map(np.concatenate, zip(*parts, strict=True)))

    def _firsts(self, ad: Ad, log: str, rows: Rows) -> Rows:
        """Return the first row of each user of the graph, within the ad's dates."""
        is_within = is_within_dates(ad, log, rows.times, self.clock)
        rows = rows.take(is_within & (rows.users >= 0) & ~(rows.amounts < 0))
        return rows.firsts(rows.times)


@dataclass(frozen=True)
class FitHabits:
    logged: Logged
    ads: Sequence[Reviewed]
    result_bytes: int = 0

    def __call__(self) -> Habits:
        return split(self.logged.evidence(self.ads))[1]


@dataclass(frozen=True)
class Attribute:
    """Return the causes of a run of ads."""

    logged: Logged
    ads: Sequence[Reviewed]
    habits: Habits

    @property
    def result_bytes(self) -> int:
        return 72 * len(self.ads)

    def __call__(self) -> Split:
        return split(self.logged.evidence(self.ads), self.habits)[0]


@kernel
def _count_ties(slots: np.ndarray, counts: np.ndarray) -> None:
    """`np.bincount` would first copy every edge."""
    for slot in range(len(slots)):
        counts[slots[slot].target] += 1


def _evidence(
    place: int,
    ad: Reviewed,
    shown: Rows,
    engaged: Rows,
    tie_shares: np.ndarray,
    logged: Logged,
) -> Evidence:
    start, end, visits = ad.ad.terms.start, min(ad.ad.terms.end, logged.clock.now), logged.visits
    users, count = engaged.users.astype(np.int64), len(engaged.users)
    first = (
        start
        if start > -np.inf
        else np.fmin.reduce(np.append(engaged.times, shown.times), initial=end)
    )
    span, is_timed = max(end - first, 1.0), not np.isnan(engaged.times).all()
    times = np.nan_to_num(engaged.times, nan=first) if is_timed else np.full(count, first)
    tick: float = (
        next((t for t in CLOCK_TICKS if not (np.diff(times) % t).any()), 1) if count > 4 else 1
    )
    tick = float(tick if is_timed else span)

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
    pulls = np.bincount(children[links] * BINS + bins_of(waits[links]), weights, count * BINS)

    order, outgoing = np.argsort(times, kind="stable"), np.bincount(parents, rates, count)
    passed = np.append(0, np.cumsum(outgoing[order]))
    stirs = -np.diff(passed[times[order].searchsorted(times[:, None] - LAGS, "right")], axis=1)
    stirs[:, 0] = (stirs[:, 0] - outgoing).clip(0) / 2

    alone = (1 / len(tie_shares) if visits is None else visits[users]) / span
    return Evidence(
        ads=np.full(count, place),
        ctr=ctr,
        click_bins=bins_of(lags),
        pulls=pulls.reshape(count, BINS).astype(np.float32),
        stirs=stirs.astype(np.float32),
        ties=np.column_stack([tie_shares[users], np.full(count, 1 / len(tie_shares))]),
        alone=alone * np.where(times <= end, 1, STRAY),
        clicks_due=np.array([ad.clicks.of(shown.users).sum()]),
        responses_due=np.array([rates.sum()]),
        tick=np.full(count, tick),
        is_counted=~(engaged.times < logged.since),
    )
