"""Counting the logs of all ads on the workers, with the causes of their engagements."""

from typing import NamedTuple

import numpy as np

from socialads_spark.campaign.day import Day
from socialads_spark.campaign.logs import Logs
from socialads_spark.engines.base import Engine
from socialads_spark.network.graphs import Graphs
from socialads_spark.progress import Progress
from socialads_spark.reviewing.causes import Split
from socialads_spark.reviewing.tasks import Attribute, FitHabits, Logged, Reviewed, units_by

# The habits are fitted on a run of ads with about so many engagements, and a task takes so many
# rows, where an engagement is as much work as this many impressions.
FITTED, TASK_ROWS, ENGAGEMENT_ROWS = 100_000, 1 << 22, 16
MOMENTS = 31


class Findings(NamedTuple):
    impressions: np.ndarray  # [ads]
    causes: Split
    moments: np.ndarray  # from the first start until `now`
    values: np.ndarray  # [ads, moments]; the money delivered by each, whatever the budget
    unseen_ties: float  # over those in the graph


def findings_of(
    engine: Engine, day: Day, logs: Logs, graphs: Graphs, progress: Progress
) -> Findings:
    clock, campaign, flight = day.clock, day.campaign, day.flight
    assert clock
    shown, engaged = logs.totalled["shown"], logs.totalled["engaged"]
    visits = campaign.visit_rates
    if visits is not None:  # nobody is sure never to come
        visits = ((visits + 0.01) / (visits + 0.01).sum()).astype(np.float32)
    logged = Logged(shown.pieces, engaged.pieces, visits)
    ads = [
        Reviewed(
            n, ad.terms.start, min(ad.terms.end, clock.now), own.table, own.view, campaign.clicks[n]
        )
        for n, (ad, own) in enumerate(zip(day.ads, graphs.of_ad, strict=True))
    ]
    first = min((ad.start for ad in ads if -np.inf < ad.start < clock.now), default=None)
    moments = np.linspace(clock.begin_of(-MOMENTS) if first is None else first, clock.now, MOMENTS)
    work = shown.ended[0] + ENGAGEMENT_ROWS * engaged.ended[0]
    with progress.stage("review"):
        fitted = max(_runs(engaged.ended[0], FITTED), key=lambda run: engaged.ended[0][run].sum())
        (habits,) = engine.run([FitHabits(logged, ads[fitted])])
        size = min(TASK_ROWS, work.sum() / engine.cores + 1)
        tasks = [Attribute(logged, ads[run], habits, moments) for run in _runs(work, size)]
        splits, units = zip(*progress.track(engine.run(tasks), len(tasks)), strict=True)
    values = np.vstack(units)
    for charges in flight.charges.values():  # of the users who are not in the graph
        for ad in np.unique(charges.ads):
            values[ad] += units_by(charges.of(ad), moments)
    return Findings(
        impressions=shown.ended[0] + flight.charges["shown"].totals(len(ads))[0],
        causes=_with_strangers(
            Split(*map(np.hstack, zip(*splits, strict=True))), flight.engagements
        ),
        moments=moments,
        values=values * np.array([ad.cpe for ad in day.ads])[:, None],
        unseen_ties=float(habits.unseen.sum()),
    )


def _runs(sizes: np.ndarray, size: float) -> list[slice]:
    """Cut the ads into runs whose sizes add up to about this."""
    firsts = np.flatnonzero(np.diff((np.cumsum(sizes) - sizes) // size, prepend=-1)).tolist()
    return list(map(slice, firsts, [*firsts[1:], len(sizes)]))


def _with_strangers(known: Split, engagements: np.ndarray) -> Split:
    """Take the users who are not in the graph to be like the others, though any may not be."""
    totals = known.counts.sum(axis=0)
    shares, strangers = (
        np.where(totals > 0, known.counts / totals.clip(1e-30), 1 / 3),
        engagements - totals,
    )
    return Split(shares * engagements, known.variances + (strangers.round() / 3) ** 2, known.shifts)
