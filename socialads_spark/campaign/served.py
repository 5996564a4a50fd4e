"""Telling a retry of a wave, which replaces it, from a run after its serving has begun."""

from dataclasses import replace
from typing import Any

import numpy as np

from socialads_spark.campaign.ads import ad_ids
from socialads_spark.campaign.day import Day, day_of
from socialads_spark.campaign.flight import Held
from socialads_spark.engines.base import Engine
from socialads_spark.lake.publish import Store, all_waves, runs_after, whole_run
from socialads_spark.lake.results import RunTables
from socialads_spark.progress import Progress, counted
from socialads_spark.sources.columns.spellings import find_ids


def served_wave(engine: Engine, day: Day, out: Any, progress: Progress) -> RunTables | None:
    """Return the wave that is stored under this run's id, if the flight has gone on from it.

    Planned again, it would hand out its share of the limits twice, and become the latest run.
    """
    settings = engine.settings
    is_paced = settings.now or "waves_left" in settings.model_fields_set
    if out is None or settings.run_id is None or not is_paced:
        return None
    store = engine.store(out)
    if (stored := whole_run(store, settings.run_id)) is None:
        return None
    if settings.now:
        evidence = stored.run["now"] == settings.now and _market_went_on(store, day, stored)
    else:
        evidence = _flight_went_on(store, day, stored, settings.waves_left)
    if not evidence:
        return None
    further = "a later --now and another --run-id" if settings.now else "another --run-id"
    progress.warn(
        f"Kept run {settings.run_id!r} at {store} as it is, and planned nothing: {evidence}, so "
        f"it counts as served. Give {further} to plan a further wave."
    )
    return stored


def counting_late_rows(engine: Engine, day: Day, out: Any, earlier: Any, progress: Progress) -> Day:
    """Return a wave that is under way, with the pairs shown since `now` against its limits.

    A wave that is over, or that is planned again from another destination, stays as it was.
    """
    flight, clock = day.flight, day.clock
    if not (clock and flight.late.is_under_way):
        return day
    elsewhere = [] if earlier in (None, out) else all_waves(engine.store(earlier))
    if any(run["now"] == clock.moment for run in elsewhere):
        return day
    rows = flight.late.rows
    progress.warn(
        f"shown: {counted(len(rows.ads), 'row')} from after --now show that this wave is "
        "under way. They count against the limits, but what they win is not in this plan. Run the "
        "job at its --now, and stop serving each wave at its `wave_end`."
    )
    ads, users, times = (column[rows.users >= 0] for column in rows)
    _, firsts = np.unique(ads << 32 | users, return_index=True)
    late, held = Held(ads[firsts], users[firsts], times[firsts]), flight.held
    if held:
        order = np.argsort(np.append(held.ads, late.ads), kind="stable")
        held = Held(*(np.append(*own)[order] for own in zip(held, late, strict=True)))
    load = flight.load + np.bincount(late.users, minlength=len(flight.load)).astype(np.int32)
    pairs, counting = flight.pairs_shown + len(firsts), flight.late._replace(counted=late)
    flight = replace(flight, load=load, held=held, pairs_shown=pairs, late=counting)
    fresh = day_of(day.campaign, day.policy, clock, flight)
    limits = replace(fresh.limits, wave_seeds=max(fresh.limits.wave_seeds - len(firsts), 0))
    return replace(fresh, limits=limits, earlier=day.earlier)


def _market_went_on(store: Store, day: Day, stored: RunTables) -> str | None:
    runs = store.read("runs", "true").select(["run_id", "now"]).drop_null().sort_by("now")
    if (last := runs.to_pylist()[-1])["now"] > stored.run["now"]:
        return f"the wave {last['run_id']!r} comes after it"
    rows = len(day.flight.late.rows.ads)
    return f"--shown has {counted(rows, 'row')} from its time" if rows else None


def _flight_went_on(store: Store, day: Day, stored: RunTables, waves_left: int) -> str | None:
    if later := _later_wave(store, stored):
        return f"the wave {later!r} was planned after it"
    # With fewer waves left, this is the next wave of a flight that keeps one id for all.
    is_next = waves_left < stored.run["settings"].get("waves_left", 1)
    pairs = 0 if is_next else _pairs_in_logs(day, stored)
    return f"--shown or --engaged has {counted(pairs, 'pair')} of it" if pairs else None


def _later_wave(store: Store, stored: RunTables) -> str | None:
    """Name a run that was planned later, for one of the same ads, on a log of the flight."""
    ads = set(stored.ad_results["ad_id"].to_pylist())
    for run_id, inputs, its_ads in runs_after(store, stored):
        if ads & its_ads and {"shown", "engaged"} & inputs.keys():
            return run_id
    return None


def _pairs_in_logs(day: Day, stored: RunTables) -> int:
    ads = find_ids(stored.allocations["ad_id"], ad_ids(day.ads))
    users = day.campaign.index.find(stored.allocations["user_id"])
    return sum(
        int(day.flight.is_done(ad, users[(ads == ad) & (users >= 0)]).sum())
        for ad in np.unique(ads[ads >= 0])
    )
