"""Finding the causes of all ads' engagements, on the workers."""

from typing import NamedTuple

import numpy as np

from socialads_spark.campaign.billing.posting import TASK_ROWS, runs_of
from socialads_spark.campaign.day import Day
from socialads_spark.campaign.logs import LOGS, Logs
from socialads_spark.engines.base import Engine
from socialads_spark.network.graphs import Graphs
from socialads_spark.progress import Progress
from socialads_spark.reviewing.causes import Split
from socialads_spark.reviewing.tasks import Attribute, FitHabits, Logged, Reviewed

# The habits are fitted on a run of ads with about so many engagements. An engagement is as much
# work as this many impressions.
FITTED, ENGAGEMENT_ROWS = 100_000, 16


class Findings(NamedTuple):
    causes: Split
    unseen_ties: float  # over those in the graph


def findings_of(
    engine: Engine,
    day: Day,
    logs: Logs,
    graphs: Graphs,
    since: float,
    engagements: np.ndarray,
    progress: Progress,
) -> Findings:
    """Share out each ad's `engagements`, which are those from `since` on."""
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
        (habits,) = engine.run([FitHabits(logged, ads[fitted])])
        size = min(TASK_ROWS, work.sum() / engine.cores + 1)
        tasks = [Attribute(logged, ads[run], habits) for run in runs_of(work, size)]
        splits = list(progress.track(engine.run(tasks), len(tasks)))
    causes = Split(*map(np.hstack, zip(*splits, strict=True)))
    return Findings(_with_strangers(causes, engagements), float(habits.unseen.sum()))


def _with_strangers(known: Split, engagements: np.ndarray) -> Split:
    """Take the users who are not in the graph to be like the others, though any may not be."""
    totals = known.counts.sum(axis=0)
    shares, strangers = (
        np.where(totals > 0, known.counts / totals.clip(1e-30), 1 / 3),
        engagements - totals,
    )
    return Split(shares * engagements, known.variances + (strangers.round() / 3) ** 2, known.shifts)
