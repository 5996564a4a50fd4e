"""Holding a run's inputs against the stored waves, which say what ran and what it had spent."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.campaign.ads import Ad
from socialads_spark.campaign.billing.account import POSTING, Account
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.day import Day, day_of
from socialads_spark.campaign.delivery_log import DeliveryLog
from socialads_spark.campaign.terms import Terms
from socialads_spark.errors import InputError
from socialads_spark.lake.publish import MOST_WAVES, wave_length
from socialads_spark.lake.record import Record, Row, parsed, waves_left
from socialads_spark.progress import Progress, name_some, quoted
from socialads_spark.settings import Settings

ERASED = 0.02  # of an ad's rows, which a log may lose as users are erased and fraud is scrubbed
LEAST_MONEY = 0.005

Waves = Sequence[tuple[Row, pa.Table]]  # each one's row of `runs`, and its `ad_results`


class Sighting(NamedTuple):
    """An ad in the latest stored wave that has it."""

    run: Row
    row: Row

    @property
    def now(self) -> float:
        return _seconds(self.run.get("now"), math.inf)

    @property
    def end(self) -> float:
        return _seconds(self.row.get("ends_at"), math.inf)

    @property
    def logged(self) -> dict[str, float]:
        """As `logged` gave it. Earlier formats have most of that in other columns."""
        noted = self.row["delivery"].get("notes", {})
        return self.row["logged"] or noted | {"delivered": self.row.get("spent") or 0.0}


def logged(delivery: DeliveryLog, ad: int, time: float = math.inf) -> dict[str, float]:
    """Return an ad's rows in each log before a time, and their money before caps and credits."""
    counts = {
        log: int(np.sum(~(times.seconds[ad] >= time)) + delivery.strangers[log][ad])
        for log, times in (("shown", delivery.shown_times), ("engaged", delivery.engaged_times))
        if times.is_given
    }
    return counts | {"delivered": round(delivery.delivered_before(ad, time), 6)}


class Witness:
    def __init__(self, record: Record, settings: Settings, progress: Progress) -> None:
        self.record, self._settings, self._progress = record, settings, progress
        self._clock = Clock.of(settings)

    def with_absent(self, ads: list[Ad]) -> list[Ad]:
        """Add, as ended, the ads whose row is gone while their budget group or a rival runs."""
        clock, listed = self._clock, {ad.id for ad in ads}
        if clock is None:
            return ads
        running = [ad for ad in ads if not ad.terms.has_ended(clock)]
        rivals = {ad.exclusion_group for ad in running} - {None}
        budgets = {ad.budget_group: ad.group_budget for ad in running if ad.budget_group}
        absent = []
        for ad_id, seen in self._seen.items():
            if ad_id in listed:
                continue
            ad = _ended(seen, clock, ads[0].topics if ads else ())
            is_rival = ad.exclusion_group in rivals and ad.terms.end > clock.window_start
            if ad.budget_group in budgets and self._shares_budget(seen, ads):
                absent.append(replace(ad, group_budget=budgets[ad.budget_group]))
            elif is_rival:
                budget = min(ad.budget, ad.group_budget)
                absent.append(replace(ad, budget=budget, budget_group=None, group_budget=math.inf))
        if absent := [ad for ad in absent if ad.terms.start < ad.terms.end]:
            self._progress.warn(
                f"ads: the rows of {name_some(ad.id for ad in absent)} are gone, but their budget "
                "group or a rival still runs. They count as ended, on their stored terms."
            )
        return ads + absent

    def _shares_budget(self, seen: Sighting, ads: Sequence[Ad]) -> bool:
        """Say whether an ad's group is the one that runs now, and not an older one of its name."""
        group = seen.row["terms"]["budget_group"]
        return any(
            ad.terms.start < seen.end
            or (ad.id in self._seen and self._seen[ad.id].row["terms"].get("budget_group") == group)
            for ad in ads
            if ad.budget_group == group
        )

    def checked(self, day: Day, accounts: Sequence[Account]) -> Day:
        """Return the day with no less spent than is stored, or stop if the logs lack their past."""
        waves = self._waves if day.clock else self._flight_wave(day)
        latest = self._seen if day.clock else _latest(waves)
        seen = {  # an ad that starts again after its end is a new one
            number: latest[ad.id]
            for number, ad in enumerate(day.campaign.ads)
            if ad.id in latest and ad.terms.start < latest[ad.id].end
        }
        # A statement settles the money up to its time, whatever a wave had counted.
        unsettled = {n: seen[n] for n in seen if accounts[n].closed_at < seen[n].now}
        faults = [*_missing_logs(day, waves), *_lost_rows(day, seen)]
        faults += [*_absent_rivals(day, waves), *_former_members(day, unsettled)]
        if faults:
            raise InputError(
                "\n".join([f"The inputs contradict the waves at {self.record.store}:", *faults])
                + "\nIf those waves were never served, or the inputs are right, plan this one wave "
                "with an empty folder as --earlier."
            )
        return self._with_stored_spend(day, unsettled)

    def _with_stored_spend(self, day: Day, seen: dict[int, Sighting]) -> Day:
        ads, delivery, lost = day.campaign.ads, day.delivery, dict[int, float]()
        groups = {ads[number].budget_group for number in day.running} - {None}
        for number, sighting in seen.items():
            ad = ads[number]
            if ad.has_total and (ad.budget_group in groups or not ad.terms.has_ended(day.clock)):
                fall = sighting.logged["delivered"] - delivery.delivered_before(
                    number, sighting.now
                )
                if fall > LEAST_MONEY:
                    lost[number] = fall
        if not lost:
            return day
        self._progress.warn(
            f"The logs and prices say that {name_some(ads[number].id for number in lost)} had "
            "spent less than the stored waves say, with no credit for it. The stored spend counts, "
            "until `socialads review` stores a statement."
        )
        billed, postings = delivery.billed.copy(), list(delivery.postings)
        for number, money in lost.items():
            billed[number] += money / ads[number].cpe
            posting = np.zeros(1, POSTING)
            posting[["day", "first", "last", "billed"]] = np.nan, -np.inf, -np.inf, money
            postings[number] = np.append(posting, postings[number])
        delivery = replace(delivery, billed=billed, postings=postings)
        budgeted = day_of(day.campaign, day.policy, day.clock, delivery).ads
        return replace(day, delivery=delivery, ads=budgeted)

    @cached_property
    def _waves(self) -> Waves:
        """The market's latest waves before this one, with their ads."""
        assert self._clock
        runs = [run for run in self.record.waves if run["now"].timestamp() < self._clock.now]
        runs = runs[-MOST_WAVES:]
        return list(zip(runs, self.record.ads_of(runs), strict=True))

    @cached_property
    def _seen(self) -> dict[str, Sighting]:
        return _latest(self._waves)

    def _flight_wave(self, day: Day) -> Waves:
        """Return the latest run of these ads, if it had more waves left than this one."""
        settings, ids = self._settings, {ad.id for ad in day.ads}
        runs = [run for run in self.record.runs if not run.get("now")][-MOST_WAVES:]
        runs = [run for run in runs if run["run_id"] != settings.run_id]
        is_paced = "waves_left" in settings.model_fields_set
        if not (is_paced and any(waves_left(run) > settings.waves_left for run in runs)):
            return []
        waves = zip(runs, self.record.ads_of(runs), strict=True)
        ours = [(run, rows) for run, rows in waves if ids & {*rows["ad_id"].to_pylist()}]
        return [wave for wave in ours[-1:] if waves_left(wave[0]) > settings.waves_left]


def _latest(waves: Waves) -> dict[str, Sighting]:
    seen = dict[str, Sighting]()
    for run, rows in reversed(waves):
        is_known = pc.is_in(rows["ad_id"], pa.array(seen, pa.string()))
        seen |= {
            row["ad_id"]: Sighting(run, row) for row in parsed(rows.filter(pc.invert(is_known)))
        }
    return dict(sorted(seen.items()))


def _missing_logs(day: Day, waves: Waves) -> Iterator[str]:
    running = {day.ads[number].id: day.ads[number] for number in day.running}
    since = day.clock.window_start if day.clock else -math.inf
    planned = dict[str, tuple[Row, str]]()
    for run, rows in waves:
        takes_attention = _seconds(run.get("now"), 0) + wave_length(run) > since
        for ad_id in rows["ad_id"].filter(pc.greater(rows["seeds"], 0)).to_pylist():
            ad = running.get(ad_id)
            if ad or takes_attention:
                planned["shown"] = run, ad_id
            if ad and not ad.by_impression:
                planned["engaged"] = run, ad.id
    for log, (run, ad_id) in planned.items():
        if log not in day.campaign.inputs:
            yield f"{log}: the wave {run['run_id']!r} planned {quoted(ad_id)}, so give --{log}."


def _absent_rivals(day: Day, waves: Waves) -> Iterator[str]:
    """Outside a market no ad can have ended, so none is added for a row that is gone."""
    listed, groups = {ad.id for ad in day.ads}, {ad.exclusion_group for ad in day.ads} - {None}
    for ad_id, seen in _latest(() if day.clock else waves).items():
        if ad_id not in listed and seen.row["terms"].get("exclusion_group") in groups:
            remedy = "Give it a budget of 0."
            yield f"ads: the row of {quoted(ad_id)} is gone, and its rival runs. {remedy}"


def _former_members(day: Day, seen: dict[int, Sighting]) -> Iterator[str]:
    """Name the ads that would take their spend out of a budget group which still runs."""
    ads = day.campaign.ads
    budgets = {ads[number].budget_group: ads[number].group_budget for number in day.running}
    for number, (_, row) in seen.items():
        group, spent = row["terms"].get("budget_group"), min(row.get("spent") or 0, row["budget"])
        if group and group in budgets and group != ads[number].budget_group and spent:
            left = row["terms"]["group_budget"] - spent
            if budgets[group] > left + LEAST_MONEY:
                yield (
                    f"ads: {quoted(row['ad_id'])} has left the `budget_group` {quoted(group)}, of "
                    f"which it had spent {spent:,.2f}. Put it back, or lower that `group_budget` "
                    f"to {left:,.2f}."
                )


def _lost_rows(day: Day, seen: dict[int, Sighting]) -> Iterator[str]:
    """Name the logs that have less of a running ad than they had, up to the same time."""
    lost = dict[str, list[tuple[str, float, float, str]]]()
    for number in seen.keys() & day.running:
        ad, sighting = day.campaign.ads[number], seen[number]
        before, now = dict(sighting.logged), logged(day.delivery, number, sighting.now)
        if "shown" in before:  # showings are counted up to the cap, which may have been lowered
            cap = sighting.row["terms"].get("frequency_cap", 1)
            before["shown"] *= min(ad.frequency_cap / cap, 1)
        for log in sorted(before.keys() & now.keys() - {"delivered"}):
            if now[log] < (1 - ERASED) * before[log] - 1:
                figures = ad.id, before[log], now[log], sighting.run["run_id"]
                lost.setdefault(log, []).append(figures)
    for log, ads in lost.items():
        ad_id, had, has, run_id = min(ads)
        yield (
            f"{log}: rows of {name_some(sorted(ad[0] for ad in ads))} are missing. The wave "
            f"{run_id!r} saw {had:,.0f} of {quoted(ad_id)}, where there are now {has:,.0f}. Give "
            "the whole log, and check --where and the ad's `start`. Log a refund as a credit."
        )


def _ended(seen: Sighting, clock: Clock, topics: tuple[float, ...]) -> Ad:
    """Return an ad on its stored terms, which has ended by now."""
    row, terms = seen.row, seen.row["terms"]
    start, end = _seconds(row["starts_at"], -math.inf), min(seen.end, clock.now)
    return Ad(
        row["ad_id"],
        terms.get("budget", math.inf),
        row["cpe"] or row["cpm"] / 1000,
        topics=topics,
        terms=Terms(start, end, terms.get("daily_budget", math.inf)),
        exclusion_group=terms.get("exclusion_group"),
        budget_group=terms.get("budget_group"),
        group_budget=terms.get("group_budget", math.inf),
        by_impression=not row["cpe"],
        currency=terms.get("currency"),
    )


def _seconds(moment: datetime | None, absent: float) -> float:
    return moment.timestamp() if moment else absent
