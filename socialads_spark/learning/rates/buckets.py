"""Bringing each user's rows of all logs together, in buckets of users that stay on the workers."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import islice, permutations
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.delivery_log import repeats_of
from socialads_spark.engines.base import Engine, Outcome, sized
from socialads_spark.learning.arrays import pack, starts_of
from socialads_spark.learning.logs import Log, calendar_of, looked_up, rows_within
from socialads_spark.learning.shuffle import Pieces, by_bucket, gather, partition
from socialads_spark.network.user_ids import UserIndex, distinct_ids
from socialads_spark.progress import Progress, name_some
from socialads_spark.sources.columns.checks import Checked, Faults, as_text, plain_integers
from socialads_spark.sources.columns.spellings import find_ids, flag_near_misses, one_spelling_each
from socialads_spark.sources.parts import TablePart, count_rows
from socialads_spark.sources.times.parsing import DAY
from socialads_spark.storage.staging import InMemoryTable, StagedTable, Staging

BUCKET_ROWS = 2_000_000
VISIT_DAYS = 64  # the latest of the log, which are the bits of one number for each user
MOST_SHOWINGS = 8  # later showings of an ad to one user count as the last of these
CLOCK_SKEW = 60  # seconds by which a click may be logged before its impression
LAG_SAMPLE = 20_000


class Impressions(NamedTuple):
    """Those up to the user's engagement with the ad, in the order of user, ad and time."""

    user: np.ndarray  # from 0 in each bucket
    ad: np.ndarray
    day: np.ndarray  # from the first of `shown`
    repeat: np.ndarray  # how often the user had been shown the ad before
    lag: np.ndarray  # seconds until the user engaged, for the last showing before that; else inf


class Bucket(NamedTuple):
    users: range
    impressions: StagedTable
    of_responders: StagedTable  # the impressions of the users who engaged after any


@dataclass(frozen=True)
class Joined:
    engine: Engine
    logs: Mapping[str, Log]
    index: UserIndex
    ads: pa.ChunkedArray
    buckets: list[Bucket]
    # For each range of ads, the `ad`, `user` and `time` of each user's first engagement with each,
    # and its `lag`: the seconds since the ad was last shown to the user, or inf for never.
    engagements: list[tuple[range, Pieces]]
    visits: np.ndarray  # uint64, [users]: bit k is set for a visit k days before the last
    lags: np.ndarray  # a sorted sample of the seconds from an impression to an engagement

    def run(self, count: Callable[..., Outcome], size: int, *terms: Any) -> list[Outcome]:
        """Return `count(bucket, *terms)` of each bucket, which takes about `size` bytes."""
        tasks = [sized(partial(count, bucket, *terms), size) for bucket in self.buckets]
        return list(self.engine.run(tasks))


class _Plan(NamedTuple):
    """What every task of the join is given."""

    users: list[range]  # of each bucket
    ads: list[range]
    calendar: Clock
    days: Mapping[str, np.ndarray]  # that each log has rows on
    slack: float  # an engagement follows an impression that was logged up to so much later
    staging: Staging


def join_logs(
    engine: Engine, logs: Mapping[str, Log], graph: pa.ChunkedArray | None, progress: Progress
) -> Joined:
    """The users are those of the logs and of the `graph`, and the ads are those that were shown."""
    index, named = _index(logs, graph), logs.get("shown") or logs.get("engaged") or logs["visits"]
    ads, engaged = one_spelling_each(as_text(named.items)), logs.get("engaged")
    rows = sum(count_rows(log.parts) for log in logs.values())
    plan = _Plan(
        _ranges(len(index.ids), rows),
        _ranges(max(len(ads), 1), 4 * count_rows(engaged.parts) if engaged else 1),
        calendar_of(engine),
        days={name: log.days for name, log in logs.items()},
        slack=DAY - 1 if engaged and engaged.has_only_dates else CLOCK_SKEW,
        staging=engine.staging,
    )
    by_user = partial(_by_user, plan, engine.share(InMemoryTable(pa.table({"id": index.ids}))), ads)
    tasks = [
        sized(partial(by_user, part, log.span), engine.unstaged_bytes(16 * part.rows))
        for log in logs.values()
        for part in log.parts
    ]
    outcomes = engine.run(tasks)
    pieces = {name: by_bucket(engine, islice(outcomes, len(logs[name].parts))) for name in logs}
    size = 8 * len(plan.users[0]) + engine.unstaged_bytes(32 * rows // len(plan.users))
    joins = [
        sized(partial(_join, plan, users, {name: pieces[name][k] for name in logs}), size)
        for k, users in enumerate(plan.users)
    ]
    found, by_ad, visits, lags = zip(*progress.track(engine.run(joins), len(joins)), strict=True)
    buckets = [Bucket(users, *map(engine.share, tables)) for users, *tables in found]
    engagements = list(zip(plan.ads, by_bucket(engine, by_ad), strict=True))
    bits, sample = np.concatenate(visits), np.sort(np.concatenate(lags))
    return Joined(engine, logs, index, ads, buckets, engagements, bits, sample)


def _ranges(count: int, rows: int) -> list[range]:
    """Cut so many users or ads into ranges of one length, which suits so many rows in all."""
    length = math.ceil(count / math.ceil(rows / BUCKET_ROWS))
    return [range(count)[start : start + length] for start in range(0, count, length)]


def _index(logs: Mapping[str, Log], graph: pa.ChunkedArray | None) -> UserIndex:
    """Index the users of all tables, and refuse ids that are written unlike the others."""
    known, faults = graph, Faults()

    def refuse_near(name: str, column: str, ids: pa.ChunkedArray, others: pa.ChunkedArray) -> None:
        if not logs[name].source.is_meant:
            flag_near_misses(rows := Checked(name, pa.table({}), Faults()), column, ids, others)
            remedy = f"Write them alike in all tables. If they do differ, give --where {name}:true."
            for (problem, _), (count, examples) in rows.faults.found.items():
                faults.add(problem, remedy, count, tuple(examples))

    for name, log in logs.items():
        ids = log.users
        wants_integers = not log.source.is_typed or (known and known.type == pa.int64())
        if wants_integers and ids.type != pa.int64():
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
        ads, others = logs[name].items, logs[other].items
        refuse_near(name, "ad_id", ads.filter(find_ids(ads, others) < 0), others)
    faults.raise_any()
    return UserIndex(known)


def _by_user(
    plan: _Plan, ids: StagedTable, ads: pa.ChunkedArray, part: TablePart, span: tuple[float, float]
) -> Pieces:
    """Partition some rows, but those of unknown ads. A row's `pair` is its user above its ad."""
    rows, ad = rows_within(part, span), np.zeros(1, np.int32)
    if "item_id" in rows.column_names:
        ad = looked_up(rows["item_id"], partial(find_ids, known=ads))
    user = UserIndex(ids.load()["id"]).find(rows["user_id"])
    table = pa.table({"pair": user.astype(np.int64) << 32 | ad, "time": rows["time"]})
    bucket = np.where(ad < 0, -1, user // len(plan.users[0]))
    return partition(plan.staging, table, bucket, len(plan.users))


def _join(
    plan: _Plan, users: range, pieces: Mapping[str, Pieces]
) -> tuple[Bucket, Pieces, np.ndarray, np.ndarray]:
    """Return a bucket, and its part of the `engagements`, `visits` and `lags` of `Joined`."""
    pair, shown_at = _in_order(*_rows(pieces.get("shown")))
    engaged, engaged_at = _in_order(*_rows(pieces.get("engaged")))
    is_first = np.diff(engaged, prepend=-1) != 0
    engaged, engaged_at = engaged[is_first], engaged_at[is_first]
    # Few pairs engage, so each engagement looks up its pair's run of impressions.
    begins, ends = (np.searchsorted(pair, engaged, side) for side in ("left", "right"))
    whose = np.repeat(np.arange(len(engaged)), ends - begins)
    rows = np.arange(len(whose)) + (begins - starts_of(ends - begins)[:-1])[whose]
    is_before = shown_at[rows] <= engaged_at[whose] + plan.slack
    before = np.bincount(whose[is_before], minlength=len(engaged))
    last, was_shown = (begins + before - 1)[before > 0], before > 0
    lag, waited = np.full(len(pair), np.inf, np.float32), np.full(len(engaged), np.inf)
    lag[last] = waited[was_shown] = np.maximum(engaged_at[was_shown] - shown_at[last], 0)

    user = (pair >> 32) - users.start
    day = plan.calendar.days_of(shown_at) - plan.days.get("shown", [0])[0]
    repeat = repeats_of(pair).clip(max=MOST_SHOWINGS - 1).astype(np.uint8)
    impressions = *(column.astype(np.int32) for column in (user, pair, day)), repeat, lag
    is_open, responds = np.ones(len(pair), np.bool_), np.zeros(len(users), np.bool_)
    is_open[rows[~is_before]], responds[user[last]] = False, True
    tables = [
        plan.staging.put(pack(Impressions(*(column[is_kept] for column in impressions))))
        for is_kept in (is_open, is_open & responds[user])
    ]
    ad = engaged.astype(np.int32)
    table = pa.table({"ad": ad, "user": engaged >> 32, "time": engaged_at, "lag": waited})
    by_ad = partition(plan.staging, table, ad // len(plan.ads[0]), len(plan.ads))
    lags = lag[last][:: len(last) * len(plan.users) // LAG_SAMPLE + 1]
    return Bucket(users, *tables), by_ad, _visits(plan, users, pieces.get("visits")), lags


def _visits(plan: _Plan, users: range, pieces: Pieces | None) -> np.ndarray:
    (pair, time), bits = _rows(pieces), np.zeros(len(users), np.uint64)
    ago = plan.days.get("visits", [0])[-1] - plan.calendar.days_of(time)
    is_recent = ago < VISIT_DAYS
    bit = np.uint64(1) << ago[is_recent].astype(np.uint64)
    np.bitwise_or.at(bits, (pair[is_recent] >> 32) - users.start, bit)
    return bits


def _rows(pieces: Pieces | None) -> tuple[np.ndarray, np.ndarray]:
    if not pieces:
        return np.empty(0, np.int64), np.empty(0)
    rows = gather(pieces)
    return rows["pair"].to_numpy(), rows["time"].to_numpy()


def _in_order(key: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort rows by key and time, and drop those that were logged twice."""
    order = np.argsort(key)
    key, time = key[order], time[order]
    is_repeat = np.diff(key, prepend=-1) == 0
    shared = np.flatnonzero(is_repeat | np.roll(is_repeat, -1))  # only these need a second sort
    time[shared] = time[shared][np.lexsort((time[shared], key[shared]))]
    is_kept = ~is_repeat | (time != np.roll(time, 1))
    return key[is_kept], time[is_kept]
