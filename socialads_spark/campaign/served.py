"""Telling a retry of a wave, which replaces it, from a run after its serving has begun."""

from dataclasses import replace

import numpy as np

from socialads_spark.campaign.ads import ad_ids
from socialads_spark.campaign.day import Day
from socialads_spark.campaign.delivery_log import Held
from socialads_spark.campaign.earlier import earlier_waves
from socialads_spark.lake.publish import whole_run
from socialads_spark.lake.record import LATER_ROWS, NewRun, Record, Served, has_logs, served_run
from socialads_spark.lake.results import RunTables
from socialads_spark.progress import Progress, counted
from socialads_spark.settings import Settings
from socialads_spark.sources.columns.spellings import find_ids


def with_earlier(day: Day, record: Record) -> Day:
    """Add the earlier waves, which tell nothing unless there is a log to hold them against."""
    if not (day.clock and has_logs(day.campaign.inputs)):
        return day
    if not (waves := earlier_waves(record, day.campaign, day.clock)):
        return day
    about = {"delta_version": None, "source": str(record.store), "rows": len(waves)}
    campaign = replace(day.campaign, inputs=day.campaign.inputs | {"earlier": about})
    return replace(day, campaign=campaign, earlier=waves)


def with_evidence(day: Day) -> Day:
    """Note among the inputs what the logs say of this wave, for whoever stores or prunes it."""
    inputs, late, times = (
        dict(day.campaign.inputs),
        day.delivery.late,
        day.delivery.shown_times.seconds,
    )
    for log, rows in (("shown", len(late.rows.ads)), ("engaged", int(np.sum(late.engagements)))):
        if rows:
            inputs[log] = inputs[log] | {LATER_ROWS: rows}
    if day.clock and any(map(len, times)) and all(np.isnan(seconds).all() for seconds in times):
        inputs["shown"] = inputs["shown"] | {"has_times": False}
    return replace(day, campaign=replace(day.campaign, inputs=inputs))


def served_wave(
    record: Record, day: Day, settings: Settings, progress: Progress
) -> RunTables | None:
    """Return the stored wave of which this is a rerun, if the flight has gone on from it.

    Planned again, it would hand out its share of the limits twice, and become the latest run.
    """
    clock, ads = day.clock, day.campaign.ads
    new = NewRun(
        settings.run_id,
        clock.now if clock else None,
        clock.end if clock else None,
        settings.public(),
        day.campaign.inputs,
        {ads[number].id: ads[number].described() for number in day.running},
    )
    if not (served := served_run(record, new) or _in_logs(record, day, new)):
        return None
    stored, further = served.tables, "the next wave's --now and" if clock else "it"
    progress.warn(
        f"Kept run {stored.run['run_id']!r} at {record.store} as it is, and planned nothing: "
        f"{served.evidence}, so it counts as served. To plan a further wave, give {further} "
        f"another --run-id.{' Its pairs have been pruned.' if stored.is_pruned else ''}"
    )
    return stored


def _in_logs(record: Record, day: Day, new: NewRun) -> Served | None:
    """Outside a market, the logs tell by their pairs whether a run was served."""
    run = next((row for row in record.runs if row["run_id"] == new.run_id), None)
    if day.clock or not (run and has_logs(new.inputs) and (stored := whole_run(record.store, run))):
        return None
    ads = find_ids(stored.allocations["ad_id"], ad_ids(day.ads))
    users = day.campaign.index.find(stored.allocations["user_id"])
    pairs = sum(
        int(day.delivery.is_done(ad, users[(ads == ad) & (users >= 0)]).sum())
        for ad in np.unique(ads[ads >= 0])
    )
    evidence = f"--shown or --engaged has {counted(pairs, 'pair')} of it"
    return Served(stored, evidence) if pairs else None


def counting_late_rows(day: Day, elsewhere: Record | None, progress: Progress) -> Day:
    """Return a wave that is under way, with the pairs shown since `now` against its limits.

    A wave that is over, or that is planned again from another destination, stays as it was.
    """
    delivery, clock = day.delivery, day.clock
    if not (clock and delivery.late.is_under_way):
        return day
    if elsewhere and any(run["now"].timestamp() == clock.now for run in elsewhere.waves):
        return day
    rows = delivery.late.rows
    progress.warn(
        f"shown: {counted(len(rows.ads), 'row')} from after --now show that this wave is "
        "under way. They count against the limits and the budgets. Run the "
        "job at its --now, and stop serving each wave at its `wave_end`."
    )
    ads, users, times = (column[rows.users >= 0] for column in rows)
    _, firsts = np.unique(ads << 32 | users, return_index=True)
    late = Held(ads[firsts], users[firsts], times[firsts])
    delivery = replace(delivery, late=delivery.late._replace(counted=late))
    day = replace(day, delivery=delivery).holding(late)
    wave_seeds = max(day.limits.wave_seeds - len(firsts), 0)
    shown = day.limits.earlier_seeds + len(firsts)
    return replace(day, limits=replace(day.limits, wave_seeds=wave_seeds, earlier_seeds=shown))
