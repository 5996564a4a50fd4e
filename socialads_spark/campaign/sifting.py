"""Sorting a market's logs on the workers into the rows to bill and those that this wave needs.

The logs grow for ever. The driver gets the rows of the ads that have not ended, and the recent rows
of the others. The rows to bill stay staged on the workers.
"""

import functools
import zlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.ads import ad_ids
from socialads_spark.campaign.billing.rows import Rows, amounts_of, rows_at, stage_by_ad
from socialads_spark.campaign.campaign import Campaign
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.flight import NONE_HELD, Held, Late, without_run
from socialads_spark.campaign.horizon import FAR_AHEAD, LONG_AGO, RECENT, first_day, recent
from socialads_spark.engines.base import Engine
from socialads_spark.errors import InputError
from socialads_spark.network.edges import in_runs
from socialads_spark.network.user_ids import UserIndex
from socialads_spark.policy import Policy
from socialads_spark.progress import name_some
from socialads_spark.sources.columns.checks import (
    EXAMPLES,
    Checked,
    Faults,
    as_text,
    filtered,
    is_text,
    mask,
)
from socialads_spark.sources.columns.spellings import find_ids, flag_near_misses
from socialads_spark.sources.parts import FindDateOrders, Source, count_rows, gathered, source_of
from socialads_spark.sources.times.local import in_zone
from socialads_spark.sources.times.parsing import DateOrder, read_times
from socialads_spark.storage.staging import StagedTable, Staging, load_arrays

TASK_ROWS = 1 << 22
ROW_BYTES = 64  # of a row that is kept, with ids of usual lengths
# Each ad's rows: all that were read; those within its dates; those before `now`, those that are
# recent and those of this wave; and those that are staged to be billed.
COUNTS = np.dtype([(n, np.int64) for n in ("named", "within", "past", "recent", "late", "staged")])


class Sifted(NamedTuple):
    source: Source  # the rows that are left
    pieces: list[StagedTable]  # the rows to bill, for `StagedRows`
    counts: np.ndarray  # COUNTS, [ads + 1]; the last are of the ads that the table lacks
    late: Late


def sift(
    engine: Engine,
    name: str,
    source: Source,
    campaign: Campaign,
    policy: Policy,
    clock: Clock,
    horizon: np.ndarray,
    faults: Faults,
    looks_back: bool = False,
    run_id: str | None = None,
) -> Sifted:
    """Sift the log `shown` or `engaged`. For a run that only `looks_back`, every ad has ended."""
    ads, ids, is_shown = campaign.ads, campaign.staged_ids, name == "shown"
    parts = engine.share_parts([part for part in source.parts if part.rows])
    needs_times = is_shown and clock.window is not None and not looks_back
    if needs_times and parts and "time" not in source.types:
        raise InputError(
            "shown: column `time` is missing, and --attention-window needs it. Add the time at "
            "which each pair was served, or map it with --columns shown.time=NAME."
        )
    orders: set[DateOrder] = set()
    if is_text(source.types.get("time")):
        orders = orders.union(*engine.run([FindDateOrders(part) for part in parts]))
    is_live = np.array([*(not (looks_back or ad.terms.has_ended(clock)) for ad in ads), False])
    is_billed = np.array([*(ad.by_impression == is_shown for ad in ads), False])
    firsts = [*(first_day(ad, clock) if is_shown else -np.inf for ad in ads), np.inf]
    since = np.inf if looks_back else recent(name, policy, clock)
    grace = 0 if is_shown else clock.attribution
    rule = _Rule(
        name=name,
        ad_ids=ad_ids(ads),
        kept_from=np.minimum(np.where(is_live, firsts, np.inf), since),
        dates=np.array([*((first_day(ad, clock), ad.terms.end + grace) for ad in ads), (0, 0)]).T,
        matters=is_live | is_billed,
        is_staged=is_billed | np.append([looks_back or not is_shown] * len(ads), False),
        horizon=horizon,
        clock=clock,
        needs_times=needs_times,
        orders=orders,
        run_id=run_id,
    )
    row_bytes = engine.unstaged_bytes(ROW_BYTES)
    tasks = [
        _Sift(Source(run, source.types, {}), rule, ids, engine.staging, row_bytes * count_rows(run))
        for run in in_runs(parts, TASK_ROWS)
    ]
    outcomes, counts = list(engine.run(tasks)), np.zeros(len(ads) + 1, COUNTS)
    for outcome in outcomes:
        faults.merge(outcome.faults)
        counts.view(np.int64)[:] += outcome.counts.view(np.int64)
    unknown = sorted({*filter(None, set().union(*(outcome.unknown for outcome in outcomes)))})
    if unknown and looks_back:
        source.warnings.append(
            f"{name}: the ads table lacks ads such as {name_some(unknown[:EXAMPLES])}, whose rows "
            "are in no statement."
        )
    if kept := [rows.load() for outcome in outcomes for rows in outcome.kept]:
        left = source_of(name, kept, source.about)
        source = replace(source, parts=left.parts, types=left.types)
    late = [load_arrays(o.late, np.int64, np.int64, np.float64) for o in outcomes if o.late]
    since_now = Held(*map(np.concatenate, zip(NONE_HELD, *late, strict=True)))
    pieces = [engine.share(outcome.staged) for outcome in outcomes if outcome.staged]
    return Sifted(source, pieces, counts, Late(since_now, sum(o.beyond for o in outcomes)))


class _Rule(NamedTuple):
    """Each array has an item for each ad, and a last one for those that the table lacks."""

    name: str
    ad_ids: pa.ChunkedArray
    kept_from: np.ndarray  # the time from which the driver needs the rows
    dates: np.ndarray  # [2, ads + 1]; the span in which its rows are billed
    matters: np.ndarray  # whether its rows bear on a bill or on this wave
    is_staged: np.ndarray
    horizon: np.ndarray  # some formats and engines skip the rows before it, so none bills them
    clock: Clock
    needs_times: bool
    orders: set[DateOrder]
    run_id: str | None  # the rows that are marked with it are this very run's


class _Outcome(NamedTuple):
    kept: list[StagedTable]
    staged: StagedTable | None
    late: StagedTable | None  # the columns of `Held`, negative for an unknown ad or user
    beyond: int  # the rows of later waves
    counts: np.ndarray
    unknown: set[str]  # some ads that the table lacks
    faults: Faults


@dataclass(frozen=True)
class _Sift:
    source: Source
    rule: _Rule
    ids: StagedTable
    staging: Staging
    result_bytes: int

    def __call__(self) -> _Outcome:
        rule, clock, faults, unknown = self.rule, self.rule.clock, Faults(), set[str]()
        index = functools.cache(lambda: UserIndex(self.ids.load()["id"]))
        kept, billed, late, beyond = [], [], [], 0
        counts = np.zeros(len(rule.matters), COUNTS)
        with faults.gathering():
            for batch in gathered(self.source.batches()):
                rows = without_run(Checked(rule.name, batch, faults), rule.run_id)
                ad = _ad_numbers(rows, rule.ad_ids, unknown)
                times = _times(rows, ad, rule)
                is_past = ~(times >= clock.now) & ~_are_of_no_ad(rows, times, rule)
                is_kept = is_past & ~(times < rule.kept_from[ad]) & (rule.kept_from[ad] < np.inf)
                has_amount = ~np.isnan(amounts_of(rows)) & (ad >= 0)  # either log may hold credits
                is_staged = (
                    is_past & ~(times < rule.horizon[ad]) & (rule.is_staged[ad] | has_amount)
                )
                if len(places := np.flatnonzero(is_staged)):
                    users = _users_at(rows, places, index())
                    is_kept[places[users < 0]] = True  # the driver checks the ids of strangers
                    billed.append((ad[places], *rows_at(rows, places, users, times, index())))
                places = np.flatnonzero(is_late := ~is_past & (times < clock.end))
                if rule.name == "shown" and len(places):
                    marks = _or_marks(ad[places], rows.single("ad_id").take(places))
                    late.append((marks, _users_at(rows, places, index()), times[places]))
                beyond += int(np.sum(times >= clock.end))
                is_recent, column = is_past & (times >= clock.now - RECENT), ad % len(counts)
                is_within = ~((times < rule.dates[0][ad]) | (times >= rule.dates[1][ad]))
                kinds = (
                    ~(times < rule.horizon.min()),
                    is_within,
                    is_past,
                    is_recent,
                    is_late,
                    is_staged,
                )
                for name, is_counted in zip(COUNTS.names or (), kinds, strict=True):
                    counts[name] += np.bincount(column[is_counted], minlength=len(counts))
                kept.append(
                    self.staging.put(_with_times(filtered(rows.rows, is_kept), times[is_kept]))
                )
        staged = None
        if billed:
            ads, *columns = map(np.concatenate, zip(*billed, strict=True))
            staged = stage_by_ad(ads, Rows(*columns), len(rule.ad_ids), self.staging)
        since_now = self.staging.put_arrays(list(zip(*late, strict=True))) if late else None
        return _Outcome(kept, staged, since_now, beyond, counts, unknown, faults)


def _times(rows: Checked, ad: np.ndarray, rule: _Rule) -> np.ndarray:
    """Return the rows' times, and refuse those that cannot be true where they matter."""
    if "time" not in rows.rows.column_names:
        return np.full(len(rows.rows), np.nan)
    times = read_times(rows, "time", not rule.needs_times, rule.orders)
    times = in_zone(rows.single("time"), times, rule.clock.zone)
    if (is_unset := (times < LONG_AGO) | (times > rule.clock.now + FAR_AHEAD)).any():
        rows.flag(
            is_unset & rule.matters[ad],
            "time",
            "is before the year 2000, or years after --now,",
            "Such a time was never set, or does not count from 1970. Give the true time, or leave "
            f"""the row out with --where "{rows.name}:time between '2000-01-01' and """
            f"""'{rule.clock.moment.year + 2}-01-01'".""",
        )
    return np.where(is_unset, 0, times)


def _are_of_no_ad(rows: Checked, times: np.ndarray, rule: _Rule) -> np.ndarray:
    """Refuse such a row wherever it might be one that an ad is billed for."""
    is_null = mask(rows.single("ad_id").is_null(nan_is_null=True)) & ~(times < rule.horizon.min())
    rows.flag(is_null, "ad_id", "is null", "Fill it in, or leave the row out with --where.")
    return is_null


def _with_times(rows: pa.Table, times: np.ndarray) -> pa.Table:
    if "time" not in rows.column_names:
        return rows
    stamps = pa.array(np.round(times * 1e6), from_pandas=True).cast(pa.int64())
    return rows.drop_columns("time").append_column("time", stamps.cast(pa.timestamp("us", "UTC")))


def _users_at(rows: Checked, places: np.ndarray, index: UserIndex) -> np.ndarray:
    # Their faults are the driver's to find, which gets the rows of unknown users.
    theirs = Checked(rows.name, rows.rows.select(["user_id"]), Faults())
    return index.find(theirs.user_ids("user_id").take(places)).astype(np.int64)


def _ad_numbers(rows: Checked, known: pa.ChunkedArray, unknown: set[str]) -> np.ndarray:
    """Return each row's ad or -1, and note some of the `unknown` ones."""
    coded = rows.single("ad_id").combine_chunks().dictionary_encode()
    ids = as_text(pa.chunked_array([coded.dictionary]))
    found = find_ids(ids, known)
    flag_near_misses(rows, "ad_id", others := ids.filter(found < 0), known)
    unknown.update(others[:EXAMPLES].to_pylist())
    return np.append(found, -1).astype(np.int64)[coded.indices.fill_null(-1).to_numpy()]


def _or_marks(ads: np.ndarray, ids: pa.ChunkedArray) -> np.ndarray:
    """Give each unknown ad a negative number of its own, which is the same on every worker."""
    coded = as_text(ids).combine_chunks().dictionary_encode(null_encoding="encode")
    marks = np.array(
        [zlib.crc32(repr(name).encode()) >> 2 for name in coded.dictionary.to_pylist()]
    )
    return np.where(ads < 0, -1 - marks[coded.indices.to_numpy()], ads).astype(np.int64)
