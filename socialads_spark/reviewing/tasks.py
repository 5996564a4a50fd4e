"""The workers' part of a review: each ad's rows of both logs, set against its graph."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from socialads_spark.campaign.billing import Charges, charges_of
from socialads_spark.campaign.clicks import ClickRates
from socialads_spark.campaign.flight import CLOCK_TICKS
from socialads_spark.campaign.sifting import rows_of
from socialads_spark.diffusion.graph import AdView, edges_from
from socialads_spark.engines.staged_graph import load_graph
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
    start: float
    end: float  # or `now`, if that is sooner
    graph: StagedTable
    view: AdView
    clicks: ClickRates


@dataclass(frozen=True)
class Logged:
    """The staged rows of both logs, and what tells who is likely to find a post alone."""

    shown: Sequence[StagedTable]
    engaged: Sequence[StagedTable]
    visits: np.ndarray | None  # [users]; each one's share of all

    def of(self, ads: Sequence[Reviewed]) -> tuple[Charges, Charges]:
        first, end = ads[0].number, ads[-1].number + 1
        return charges_of(*rows_of(self.shown, first, end)), charges_of(
            *rows_of(self.engaged, first, end)
        )

    def evidence(self, ads: Sequence[Reviewed], shown: Charges, engaged: Charges) -> Evidence:
        shares, parts = dict[int, np.ndarray](), []
        for place, ad in enumerate(ads):
            if id(ad.graph) not in shares:
                graph = load_graph(ad.graph)
                ties = np.bincount(graph.slots["target"], minlength=graph.users) + 0.5
                shares = {id(ad.graph): ties / ties.sum()}
            logs = shown.of(ad.number), engaged.of(ad.number)
            parts.append(_evidence(place, ad, *logs, shares[id(ad.graph)], self.visits))
        return Evidence(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class FitHabits:
    logged: Logged
    ads: Sequence[Reviewed]
    result_bytes: int = 0

    def __call__(self) -> Habits:
        return split(self.logged.evidence(self.ads, *self.logged.of(self.ads)))[1]


@dataclass(frozen=True)
class Attribute:
    """Return the causes of a run of ads, and the units that they were billed by each moment."""

    logged: Logged
    ads: Sequence[Reviewed]
    habits: Habits
    moments: np.ndarray

    @property
    def result_bytes(self) -> int:
        return 8 * len(self.ads) * (9 + len(self.moments))

    def __call__(self) -> tuple[Split, np.ndarray]:
        logs = self.logged.of(self.ads)
        causes, _ = split(self.logged.evidence(self.ads, *logs), self.habits)
        units = [sum(units_by(own.of(ad.number), self.moments) for own in logs) for ad in self.ads]
        return causes, np.array(units)


def units_by(charges: Charges, moments: np.ndarray) -> np.ndarray:
    """A row with no time counts from the first moment."""
    places = moments.searchsorted(np.nan_to_num(charges.times, nan=-np.inf), "right")
    return np.cumsum(np.bincount(places.clip(max=len(moments) - 1), charges.units, len(moments)))


def _evidence(
    place: int,
    ad: Reviewed,
    shown: Charges,
    engaged: Charges,
    tie_shares: np.ndarray,
    visits: np.ndarray | None,
) -> Evidence:
    users, count = engaged.users.astype(np.int64), len(engaged.users)
    first = (
        ad.start
        if ad.start > -np.inf
        else np.fmin.reduce(np.append(engaged.times, shown.times), initial=ad.end)
    )
    span, is_timed = max(ad.end - first, 1.0), not np.isnan(engaged.times).all()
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
        alone=alone * np.where(times <= ad.end, 1, STRAY),
        clicks_due=np.array([ad.clicks.of(shown.users).sum()]),
        responses_due=np.array([rates.sum()]),
        tick=np.full(count, tick),
    )
