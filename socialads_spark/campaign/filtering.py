"""Filtering a market's logs on the workers into the rows to bill and those that this wave needs.

The logs grow for ever. The driver gets the rows of the ads that have not ended, and the recent rows
of the others. The rows to bill stay staged on the workers.
"""

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.ads import ad_ids
from socialads_spark.campaign.billing.rows import (
    Rows,
    amounts_of,
    billable_span,
    rows_at,
    stage_by_ad,
)
from socialads_spark.campaign.campaign import Campaign
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.delivery_log import NONE_HELD, Held, Late, without_run
from socialads_spark.campaign.horizon import FAR_AHEAD, LONG_AGO, RECENT, recent
from socialads_spark.engines.base import Engine, sized
from socialads_spark.errors import InputError
from socialads_spark.network.edges import in_runs
from socialads_spark.network.id_hashes import id_hashes
from socialads_spark.network.user_ids import UserIndex
from socialads_spark.policy import Policy
from socialads_spark.progress import name_some
from socialads_spark.sources.columns.checks import (
    EXAMPLES,
    Checked,
    Faults,
    filtered,
    is_text,
    mask,
)
from socialads_spark.sources.columns.spellings import find_ids, flag_near_misses
from socialads_spark.sources.parts import (
    FindDateOrders,
    Source,
    count_rows,
    gathered,
    join_sources,
    table_source,
)
from socialads_spark.sources.times.local import in_zone
from socialads_spark.sources.times.parsing import DateOrder, read_times
from socialads_spark.storage.staging import StagedTable, Staging, load_arrays

TASK_ROWS = 1 << 22
ROW_BYTES = 64  # of a row that is kept, with ids of usual lengths
# Each ad's rows: all that were read; those within its dates; those before `now`, and the recent
# ones of those; those of this wave, and of later ones; and those that are staged to be billed.
_COUNTED = ("named", "within", "past", "recent", "late", "beyond", "staged")
COUNTS = np.dtype([(name, np.int64) for name in _COUNTED])


class FilteredLog(NamedTuple):
    source: Source  # the rows that are left
    pieces: list[StagedTable]  # the rows to bill, for `StagedRows`
    counts: np.ndarray  # COUNTS, [ads + 1]; the last are of the ads that the table lacks
    late: Late


class _Outcome(NamedTuple):
    kept: list[StagedTable]
    staged: StagedTable | None
    late: StagedTable | None  # the columns of `Held`, negative for an unknown ad or user
    counts: np.ndarray  # [ads + 1, len(_COUNTED)]
    unknown: set[str]  # some ads that the table lacks
    faults: Faults


class LogFilter:
    """The filter of `shown` or `engaged`. For a run that only `looks_back`, every ad has ended.

    Each array has an item for each ad, and a last one for those that the table lacks. Some formats
    and engines skip the rows before the `horizon`, so none bills them.
    """

    def __init__(
        self,
        name: str,
        campaign: Campaign,
        policy: Policy,
        clock: Clock,
        horizon: np.ndarray,
        looks_back: bool,
        run_id: str | None,
    ) -> None:
        ads, is_shown = campaign.ads, name == "shown"
        self.name, self.clock, self.horizon = name, clock, horizon
        self.looks_back, self.run_id = looks_back, run_id
        self.ad_ids, self.user_ids = ad_ids(ads), campaign.staged_ids
        self.needs_times = is_shown and clock.window is not None and not looks_back
        is_live = np.array([*(not (looks_back or ad.terms.has_ended(clock)) for ad in ads), False])
        is_billed = np.array([*(ad.by_impression == is_shown for ad in ads), False])
        self.matters = is_live | is_billed  # whether its rows bear on this wave or on a bill
        self.is_staged = is_billed | np.append([looks_back or not is_shown] * len(ads), False)
        self.starts, self.stops = np.array(
            [*(billable_span(a, name, clock) for a in ads), (0, 0)]
        ).T
        live_from = np.where(is_live, self.starts if is_shown else -np.inf, np.inf)
        # The time from which the driver needs its rows.
        self.kept_from = np.minimum(
            live_from, np.inf if looks_back else recent(name, policy, clock)
        )

    def run(self, engine: Engine, source: Source, faults: Faults) -> FilteredLog:
        parts = engine.share_parts([part for part in source.parts if part.rows])
        if self.needs_times and parts and "time" not in source.types:
            raise InputError(
                "shown: column `time` is missing, and --attention-window needs it. Add the time at "
                "which each pair was served, or map it with --columns shown.time=NAME."
            )
        orders, tasks = set[DateOrder](), []
        if is_text(source.types.get("time")):
            orders = orders.union(*engine.run([FindDateOrders(part) for part in parts]))
        for run in in_runs(parts, TASK_ROWS):
            task = partial(self._filter, Source(run, source.types), orders, engine.staging)
            tasks.append(sized(task, engine.unstaged_bytes(ROW_BYTES * count_rows(run))))
        outcomes = list(engine.run(tasks))
        for outcome in outcomes:
            faults.merge(outcome.faults)
        if self.looks_back and (
            unknown := sorted({ad for each in outcomes for ad in each.unknown})
        ):
            source.warnings.append(
                f"{self.name}: the ads table lacks ads such as {name_some(unknown[:EXAMPLES])}, "
                "whose rows are in no statement."
            )
        if kept := [table_source(rows.load()) for outcome in outcomes for rows in outcome.kept]:
            source = replace(source, parts=(left := join_sources(kept)).parts, types=left.types)
        counts = np.sum([outcome.counts for outcome in outcomes], axis=0).view(COUNTS)[:, 0]
        late = [load_arrays(o.late, np.int64, np.int64, np.float64) for o in outcomes if o.late]
        since_now = Held(*map(np.concatenate, zip(NONE_HELD, *late, strict=True)))
        pieces = [engine.share(outcome.staged) for outcome in outcomes if outcome.staged]
        return FilteredLog(source, pieces, counts, Late(since_now, int(counts["beyond"].sum())))

    def _filter(self, source: Source, orders: set[DateOrder], staging: Staging) -> _Outcome:
        """Filter some of the log. A row with no time fails a comparison, so passes its `~`."""
        clock, faults, unknown = self.clock, Faults(), set[str]()
        index = cache(lambda: UserIndex(self.user_ids.load()["id"]))
        kept, billed, late = [], [], []
        counts = np.zeros((len(self.matters), len(_COUNTED)), np.int64)
        with faults.gathering():
            for batch in gathered(source.batches()):
                rows = without_run(Checked(self.name, batch, faults), self.run_id)
                ad = self._ads(rows, unknown)
                times = self._times(rows, ad, orders)
                is_named = ~(times < self.horizon.min())
                has_no_ad = is_named & mask(rows.single("ad_id").is_null(nan_is_null=True))
                remedy = "Fill it in, or leave the row out with --where."
                rows.flag(has_no_ad, "ad_id", "is null", remedy)
                is_past = ~(times >= clock.now) & ~has_no_ad
                is_kept = is_past & ~(times < self.kept_from[ad]) & (self.kept_from < np.inf)[ad]
                has_amount = ~np.isnan(amounts_of(rows)) & (ad >= 0)  # either log may hold credits
                is_staged = is_past & ~(times < self.horizon[ad])
                is_staged &= self.is_staged[ad] | has_amount
                if len(places := np.flatnonzero(is_staged)):
                    users = _users_at(rows, places, index())
                    is_kept[places[users < 0]] = True  # the driver checks the ids of strangers
                    billed.append((ad[places], *rows_at(rows, places, users, times, index())))
                places = np.flatnonzero(is_late := ~is_past & (times < clock.end))
                if self.name == "shown" and len(places):
                    # An unknown ad gets a negative number, which is the same on every worker.
                    marks = -1 - (id_hashes(rows.single("ad_id").take(places)) >> 33)
                    marks = np.where(ad[places] < 0, marks, ad[places])
                    late.append((marks, _users_at(rows, places, index()), times[places]))
                is_within = ~((times < self.starts[ad]) | (times >= self.stops[ad]))
                is_recent, is_beyond = is_past & (times >= clock.now - RECENT), times >= clock.end
                kinds = (is_named, is_within, is_past, is_recent, is_late, is_beyond, is_staged)
                slots = ad % len(counts)
                for column, is_counted in zip(counts.T, kinds, strict=True):
                    column += np.bincount(slots[is_counted], minlength=len(counts))
                kept.append(staging.put(_with_times(filtered(rows.rows, is_kept), times[is_kept])))
        staged = None
        if billed:
            ads, *columns = map(np.concatenate, zip(*billed, strict=True))
            staged = stage_by_ad(ads, Rows(*columns), len(self.ad_ids), staging)
        since_now = staging.put_arrays(list(zip(*late, strict=True))) if late else None
        return _Outcome(kept, staged, since_now, counts, unknown, faults)

    def _ads(self, rows: Checked, unknown: set[str]) -> np.ndarray:
        """Return each row's ad or -1, and note some of the `unknown` ones."""
        ids, places = rows.unchecked().coded_text("ad_id")
        found = find_ids(ids, self.ad_ids)
        flag_near_misses(rows, "ad_id", others := ids.filter(found < 0), self.ad_ids)
        unknown.update(filter(None, others.drop_null()[:EXAMPLES].to_pylist()))
        return found.astype(np.int64)[places]

    def _times(self, rows: Checked, ad: np.ndarray, orders: set[DateOrder]) -> np.ndarray:
        """Return the rows' times, and refuse those that cannot be true where they matter."""
        if not rows.has("time"):
            return np.full(len(rows.rows), np.nan)
        times = read_times(rows, "time", not self.needs_times, orders)
        times = in_zone(rows.single("time"), times, self.clock.zone)
        if (is_unset := (times < LONG_AGO) | (times > self.clock.now + FAR_AHEAD)).any():
            span = f"between '2000-01-01' and '{self.clock.moment.year + 2}-01-01'"
            remedy = (
                "Such a time was never set, or does not count from 1970. Give the true time, or "
                f'leave the row out with --where "{self.name}:time {span}".'
            )
            problem = "is before the year 2000, or years after --now,"
            rows.flag(is_unset & self.matters[ad], "time", problem, remedy)
        return np.where(is_unset, 0, times)


def _with_times(rows: pa.Table, times: np.ndarray) -> pa.Table:
    if "time" not in rows.column_names:
        return rows
    stamps = pa.array(np.round(times * 1e6), from_pandas=True).cast(pa.int64())
    return rows.drop_columns("time").append_column("time", stamps.cast(pa.timestamp("us", "UTC")))


def _users_at(rows: Checked, places: np.ndarray, index: UserIndex) -> np.ndarray:
    # Their faults are the driver's to find, which gets the rows of unknown users.
    return index.find(rows.unchecked().user_ids("user_id").take(places)).astype(np.int64)
