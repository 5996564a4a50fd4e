"""Bringing each user's rows of all logs together, in buckets of users that stay on the workers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, permutations
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.flight import repeats_of
from socialads_spark.engines.base import Engine
from socialads_spark.learning.arrays import as_array, pack, starts_of
from socialads_spark.learning.rates.logs import TASK_ROWS, Log, calendar_of
from socialads_spark.network.edges import in_runs
from socialads_spark.network.user_ids import UserIndex, distinct_ids
from socialads_spark.progress import Progress, name_some
from socialads_spark.sources.columns.checks import Checked, Faults, as_text, plain_integers
from socialads_spark.sources.columns.spellings import find_ids, flag_near_misses, one_spelling_each
from socialads_spark.sources.parts import Part, count_rows
from socialads_spark.sources.times.parsing import DAY
from socialads_spark.storage.staging import InMemoryTable, StagedTable, Staging

BUCKET_ROWS = 2_000_000
VISIT_DAYS = 64  # the latest of the log, which are the bits of one number for each user
MOST_TURNS = 8  # later showings of an ad to one user count as the last of these
CLOCK_SKEW = 60  # seconds by which a click may be logged before its impression
LAG_SAMPLE = 20_000
Pieces = Sequence[tuple[StagedTable, int, int]]  # a table, and a bucket's rows in it


class Impressions(NamedTuple):
    """Those up to the user's engagement with the ad, in the order of user, ad and time."""

    user: np.ndarray  # from 0 in each bucket
    ad: np.ndarray
    day: np.ndarray  # from the first of `shown`
    turn: np.ndarray  # how often the user had been shown the ad before
    lag: np.ndarray  # seconds until the user engaged, for the last showing before that; else inf


class Engagements(NamedTuple):
    """Each user's first with each ad, in the order of ad and user."""

    ad: np.ndarray
    user: np.ndarray
    time: np.ndarray
    lag: np.ndarray  # seconds since the ad was last shown to the user; inf for never


class Bucket(NamedTuple):
    users: range
    impressions: StagedTable
    of_responders: StagedTable  # the impressions of the users who engaged after any
    engagements: StagedTable


@dataclass(frozen=True)
class Joined:
    index: UserIndex
    ads: pa.ChunkedArray
    buckets: list[Bucket]
    visits: np.ndarray  # uint64, [users]: bit k is set for a visit k days before the last
    engagements: np.ndarray  # [ads]: their number
    lags: np.ndarray  # a sorted sample of the seconds from an impression to an engagement


def join_logs(
    engine: Engine, logs: Mapping[str, Log], graph: pa.ChunkedArray | None, progress: Progress
) -> Joined:
    """The users are those of the logs and of the `graph`, and the ads are those that were shown."""
    index, named = _index(logs, graph), logs.get("shown") or logs.get("engaged") or logs["visits"]
    ads, users = one_spelling_each(as_text(named.ads)), len(index.ids)
    ids, calendar = engine.share(InMemoryTable(pa.table({"id": index.ids}))), calendar_of(engine)
    rows = sum(count_rows(log.parts) for log in logs.values())
    # It follows the data alone, so that sums are made in the same order on every engine.
    size = math.ceil(users / min(math.ceil(rows / BUCKET_ROWS), 1 << 15))
    cuts = [*range(0, users, size), users]
    deals = [
        _Deal(
            *(name, run, ids, ads, size, len(cuts) - 1),
            span=(calendar.start_of(log.days[0]), calendar.start_of(log.days[-1] + 1)),
            staging=engine.staging,
            result_bytes=engine.unstaged_bytes(16 * count_rows(run)),
        )
        for name, log in logs.items()
        for run in in_runs(log.parts, TASK_ROWS)
    ]
    dealt = [
        (deal.name, engine.share(table), starts)
        for deal, (table, starts) in zip(deals, engine.run(deals), strict=True)
    ]
    is_dated = "engaged" in logs and logs["engaged"].has_only_dates
    joins = [
        _Join(
            range(start, stop),
            {name: [(t, s[k], s[k + 1]) for n, t, s in dealt if n == name] for name in logs},
            *(len(ads), calendar, {name: log.days[[0, -1]] for name, log in logs.items()}),
            slack=DAY - 1 if is_dated else CLOCK_SKEW,
            sample=LAG_SAMPLE // len(cuts) + 1,
            staging=engine.staging,
            result_bytes=8 * size + 16 * len(ads) + engine.unstaged_bytes(32 * rows // len(cuts)),
        )
        for k, (start, stop) in enumerate(pairwise(cuts))
    ]
    buckets, visits, engagements, lags = zip(
        *progress.track(engine.run(joins), len(joins)), strict=True
    )
    return Joined(
        *(index, ads, [Bucket(span, *map(engine.share, tables)) for span, *tables in buckets]),
        *(np.concatenate(visits), np.sum(engagements, axis=0)),
        lags=np.sort(np.concatenate(lags)),
    )


def _index(logs: Mapping[str, Log], graph: pa.ChunkedArray | None) -> UserIndex:
    """Index the users of all tables, and refuse ids that are written unlike the others."""
    known, faults = graph, Faults()

    def refuse_near(name: str, column: str, ids: pa.ChunkedArray, others: pa.ChunkedArray) -> None:
        if not logs[name].is_meant:
            flag_near_misses(rows := Checked(name, pa.table({}), Faults()), column, ids, others)
            remedy = f"Write them alike in all tables. If they do differ, give --where {name}:true."
            for (problem, _), (count, examples) in rows.faults.found.items():
                faults.add(problem, remedy, count, tuple(examples))

    for name, log in logs.items():
        ids = log.users
        if ids.type != pa.int64() and (not log.is_typed or (known and known.type == pa.int64())):
            ids = plain_integers(ids) or ids
        if known is not None:
            ids = ids.filter(UserIndex(known).find(ids) < 0)
            refuse_near(name, "user_id", ids, known)
            if len(ids) == len(log.users):
                faults.add(
                    f"{name}: no `user_id` is in the other tables. Its ids look like "
                    f"{name_some(ids[:3].to_pylist())}, and theirs like "
                    f"{name_some(known[:3].to_pylist())}.",
                    "Give all tables the same ids.",
                )
        known = one_spelling_each(distinct_ids(filter(None, [known, ids])))
    for name, other in permutations(("shown", "engaged")) if "shown" in logs else ():
        ads, others = logs[name].ads, logs[other].ads
        refuse_near(name, "ad_id", ads.filter(find_ids(ads, others) < 0), others)
    faults.raise_any()
    return UserIndex(known)


@dataclass(frozen=True)
class _Deal:
    """Order some rows by their bucket. A row's `key` is its user above its ad."""

    name: str
    parts: Sequence[Part]
    ids: StagedTable
    ads: pa.ChunkedArray
    bucket_users: int
    buckets: int
    span: tuple[float, float]
    staging: Staging
    result_bytes: int

    def __call__(self) -> tuple[StagedTable, np.ndarray]:
        batches = [rows for part in self.parts for rows in part.batches()]
        time = np.concatenate([as_array(rows["time"].cast(pa.int64())) for rows in batches]) / 1e6
        ad = np.concatenate([self._ads_in(rows) for rows in batches])
        index = UserIndex(self.ids.load()["id"])  # asked once, as text ids are hashed each time
        ids = [chunk for rows in batches for chunk in index.matching(rows["user_id"]).chunks]
        is_kept = (ad >= 0) & (time >= self.span[0]) & (time < self.span[1])
        key = index.find(pa.chunked_array(ids)).astype(np.int64) << 32 | ad
        key, time = key[is_kept], time[is_kept]
        bucket = ((key >> 32) // self.bucket_users).astype(np.uint16)
        order = np.argsort(bucket, kind="stable")
        table = pa.table({"key": key[order], "time": time[order]})
        return self.staging.put(table), starts_of(np.bincount(bucket, minlength=self.buckets))

    def _ads_in(self, rows: pa.Table) -> np.ndarray:
        if "item_id" not in rows.column_names:
            return np.zeros(len(rows), np.int32)
        coded = rows["item_id"].combine_chunks()
        return find_ids(pa.chunked_array([coded.dictionary]), self.ads)[coded.indices]


@dataclass(frozen=True)
class _Join:
    users: range
    pieces: Mapping[str, Pieces]  # of each log
    ads: int
    calendar: Clock
    days: Mapping[str, np.ndarray]  # each log's first and last
    slack: float  # an engagement follows an impression that was logged up to so much later
    sample: int
    staging: Staging
    result_bytes: int

    def __call__(self) -> tuple[Bucket, np.ndarray, np.ndarray, np.ndarray]:
        """Return the bucket, and its part of the other fields of `Joined`."""
        pair, shown_at = _in_order(*self._rows("shown"))
        engaged, engaged_at = _in_order(*self._rows("engaged"))
        is_first = np.diff(engaged, prepend=-1) != 0
        engaged, engaged_at = engaged[is_first], engaged_at[is_first]
        # Few pairs engage, so each engagement looks up its pair's run of impressions.
        begins, ends = (np.searchsorted(pair, engaged, side) for side in ("left", "right"))
        whose = np.repeat(np.arange(len(engaged)), ends - begins)
        rows = np.arange(len(whose)) + (begins - starts_of(ends - begins)[:-1])[whose]
        is_before = shown_at[rows] <= engaged_at[whose] + self.slack
        before = np.bincount(whose[is_before], minlength=len(engaged))
        last, was_shown = (begins + before - 1)[before > 0], before > 0
        lag, waited = np.full(len(pair), np.inf, np.float32), np.full(len(engaged), np.inf)
        lag[last] = waited[was_shown] = np.maximum(engaged_at[was_shown] - shown_at[last], 0)

        user = (pair >> 32) - self.users.start
        day = self.calendar.days_of(shown_at) - self.days.get("shown", [0])[0]
        turn = repeats_of(pair).clip(max=MOST_TURNS - 1).astype(np.uint8)
        impressions = *(column.astype(np.int32) for column in (user, pair, day)), turn, lag
        is_open, responds = np.ones(len(pair), np.bool_), np.zeros(len(self.users), np.bool_)
        is_open[rows[~is_before]], responds[user[last]] = False, True
        everyone, responders = [
            self.staging.put(pack(Impressions(*(column[is_kept] for column in impressions))))
            for is_kept in (is_open, is_open & responds[user])
        ]
        order = np.argsort(ad := engaged.astype(np.int32), kind="stable")
        engagements = Engagements(*(c[order] for c in (ad, engaged >> 32, engaged_at, waited)))
        bucket = Bucket(self.users, everyone, responders, self.staging.put(pack(engagements)))
        lags = lag[last][:: len(last) // self.sample + 1]
        return bucket, self._visits(), np.bincount(ad, minlength=self.ads), lags

    def _visits(self) -> np.ndarray:
        (key, time), bits = self._rows("visits"), np.zeros(len(self.users), np.uint64)
        ago = self.days.get("visits", [0])[-1] - self.calendar.days_of(time)
        is_recent = ago < VISIT_DAYS
        bit = np.uint64(1) << ago[is_recent].astype(np.uint64)
        np.bitwise_or.at(bits, (key[is_recent] >> 32) - self.users.start, bit)
        return bits

    def _rows(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        tables = [table.load()[start:stop] for table, start, stop in self.pieces.get(name, ())]
        if not tables:
            return np.empty(0, np.int64), np.empty(0)
        rows = pa.concat_tables(tables)
        return rows["key"].to_numpy(), rows["time"].to_numpy()


def _in_order(key: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort rows by key and time, and drop those that were logged twice."""
    order = np.argsort(key)
    key, time = key[order], time[order]
    is_repeat = np.diff(key, prepend=-1) == 0
    shared = np.flatnonzero(is_repeat | np.roll(is_repeat, -1))  # only these need a second sort
    time[shared] = time[shared][np.lexsort((time[shared], key[shared]))]
    is_kept = ~is_repeat | (time != np.roll(time, 1))
    return key[is_kept], time[is_kept]
