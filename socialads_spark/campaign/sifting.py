"""Dropping, on the workers, the rows of a market's logs that this wave has no need of.

The logs grow for ever. The driver gets the rows of the ads that have not ended, and the recent rows
of the others. Of what an ended ad is billed for, it gets only the totals.
"""

import functools
import re
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.ads import Ad, ad_ids
from socialads_spark.campaign.billing import Tariff, amounts_in, charges_of
from socialads_spark.campaign.campaign import Campaign
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.flight import NONE_HELD, Held, Late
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
)
from socialads_spark.sources.columns.spellings import SHORTENED, find_ads, topic_key
from socialads_spark.sources.parts import FindDateOrders, Source, count_rows, gathered, source_of
from socialads_spark.sources.times.local import in_zone
from socialads_spark.sources.times.parsing import DAY, DateOrder, read_times
from socialads_spark.sources.times.strays import stray_warning
from socialads_spark.storage.staging import StagedTable, Staging, load_arrays

TASK_ROWS = 1 << 22
ROW_BYTES = 64  # of a row that is kept, with ids of usual lengths
FAR_AHEAD = 5 * 365 * DAY  # past `now`, a time is then more likely unset than of a later wave


class Sifted(NamedTuple):
    source: Source  # the rows that are left
    ended: np.ndarray  # [2, ads]; the ended ads' `Charges.totals` for the users of the graph
    pieces: list[StagedTable]  # the rows behind those totals, for `rows_of`
    late: Late


def first_needed(ads: Sequence[Ad], policy: Policy, clock: Clock) -> float:
    """Return the time before which no row of `shown` can matter to a wave."""
    starts = [ad.terms.start for ad in ads if ad.by_impression or not ad.terms.has_ended(clock)]
    return min([_recent("shown", policy, clock), *starts])


def _recent(name: str, policy: Policy, clock: Clock) -> float:
    """Return the time from which a log's rows matter whatever their ad."""
    since = clock.now - clock.wave  # the driver warns of unknown ads that are being served
    if name == "shown":
        return min(since, clock.window_start) if policy.max_seeds is None else -np.inf
    return since


def sift(
    engine: Engine,
    name: str,
    source: Source,
    campaign: Campaign,
    policy: Policy,
    clock: Clock,
    faults: Faults,
    looks_back: bool = False,
) -> Sifted:
    """Sift the log `shown` or `engaged`. For a run that only `looks_back`, every ad has ended."""
    ads, ids = campaign.ads, campaign.staged_ids
    parts = engine.share_parts([part for part in source.parts if part.rows])
    needs_times = name == "shown" and clock.window is not None and not looks_back
    if needs_times and parts and "time" not in source.types:
        raise InputError(
            "shown: column `time` is missing, and --attention-window needs it. Add the time at "
            "which each pair was served, or map it with --columns shown.time=NAME."
        )
    orders: set[DateOrder] = set()
    if is_text(source.types.get("time")):
        orders = orders.union(*engine.run([FindDateOrders(part) for part in parts]))
    is_over = np.array([looks_back or ad.terms.has_ended(clock) for ad in ads])
    tariff = Tariff.of(name, ads, clock)
    rule = _Rule(
        name=name,
        ad_ids=ad_ids(ads),
        is_over=is_over,
        is_totalled=is_over & (tariff.is_billed | (name == "engaged" or looks_back)),
        clock=clock,
        since=np.inf if looks_back else _recent(name, policy, clock),
        needs_times=needs_times,
        orders=orders,
        tariff=tariff,
    )
    row_bytes = engine.unstaged_bytes(ROW_BYTES)
    tasks = [
        _Sift(Source(run, source.types, {}), rule, ids, engine.staging, row_bytes * count_rows(run))
        for run in in_runs(parts, TASK_ROWS)
    ]
    outcomes = list(engine.run(tasks))
    for outcome in outcomes:
        faults.merge(outcome.faults)
    if strays := sum(outcome.strays for outcome in outcomes):
        examples = [row for outcome in outcomes for row in outcome.stray_rows][:EXAMPLES]
        effect = "Such a row is after --now, so it is ignored."
        source.warnings.append(stray_warning(name, strays, examples, effect))
    if unknown := sorted({*filter(None, set().union(*(own.unknown for own in outcomes)))}):
        source.warnings.append(
            f"{name}: the ads table lacks ads such as {name_some(unknown[:EXAMPLES])}, whose rows "
            "are in no statement."
        )
    pieces = [engine.share(outcome.ended) for outcome in outcomes if outcome.ended]
    shares = np.array_split(np.arange(len(ads)), min(len(pieces), len(ads)) or 1)
    counts = [_Total(pieces, share) for share in shares if pieces]
    ended = np.hstack(list(engine.run(counts)) or [np.zeros((2, len(ads)))])
    if kept := [rows.load() for outcome in outcomes for rows in outcome.kept]:
        left = source_of(name, kept, source.about)
        source = replace(source, parts=left.parts, types=left.types)
    late = [load_arrays(own.late, np.int64, np.int64, np.float64) for own in outcomes if own.late]
    since_now = Held(*map(np.concatenate, zip(NONE_HELD, *late, strict=True)))
    return Sifted(source, ended, pieces, Late(since_now, sum(own.beyond for own in outcomes)))


class _Rule(NamedTuple):
    name: str
    ad_ids: pa.ChunkedArray
    is_over: np.ndarray  # [ads]
    is_totalled: np.ndarray  # [ads]
    clock: Clock
    since: float  # from when on the rows of ended and unknown ads are kept
    needs_times: bool
    orders: set[DateOrder]
    tariff: Tariff


class _Outcome(NamedTuple):
    kept: list[StagedTable]
    ended: StagedTable | None  # the rows to bill, by their keys: as `charges_of` takes them
    late: StagedTable | None  # the columns of `Held`, negative for an unknown ad or user
    beyond: int  # the rows of later waves
    strays: int
    stray_rows: list[tuple[float, str]]
    unknown: set[str]  # some ads that the table lacks, where none of their rows is kept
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
        kept, ended, late, stray_rows, beyond, strays = [], [], [], [], 0, 0
        with faults.gathering():
            for batch in gathered(self.source.batches()):
                rows = Checked(rule.name, batch, faults)
                (batch, times), ids = _in_utc(rows, rule), rows.single("ad_id")
                ad, is_kept, is_totalled = _sorted_out(ids, times, rule)
                if rule.since == np.inf:
                    unknown.update(as_text(ids.filter(ad < 0)).unique()[:EXAMPLES].to_pylist())
                if len(places := np.flatnonzero(is_totalled)):
                    user = _users_at(rows, places, index())
                    is_kept[places] = (user < 0) | (is_kept[places] & (rule.name == "shown"))
                    places, user = places[user >= 0], user[user >= 0]
                    amounts = np.broadcast_to(amounts_in(rows), len(ad))[places]
                    units = rule.tariff.units(ad[places], times[places], amounts)
                    ended.append((ad[places].astype(np.int64) << 32 | user, times[places], units))
                places = np.flatnonzero((times >= clock.now) & (times < clock.end))
                if rule.name == "shown" and len(places):
                    own = _or_marks(ad[places], ids.take(places))
                    late.append((own, _users_at(rows, places, index()), times[places]))
                far = np.flatnonzero(times > clock.now + FAR_AHEAD)
                beyond += int(np.sum((times >= clock.end) & (times <= clock.now + FAR_AHEAD)))
                strays += len(far)
                stray_rows += [(times[at], rows.row_text(at)) for at in far[:EXAMPLES]]
                kept.append(self.staging.put(filtered(batch, is_kept)))
        staged = None
        if ended:
            order = np.argsort((columns := [*map(np.concatenate, zip(*ended, strict=True))])[0])
            staged = self.staging.put_arrays([[column[order]] for column in columns])
        since_now = self.staging.put_arrays(list(zip(*late, strict=True))) if late else None
        return _Outcome(kept, staged, since_now, beyond, strays, stray_rows, unknown, faults)


def _in_utc(rows: Checked, rule: _Rule) -> tuple[pa.Table, np.ndarray]:
    """Return the rows with their `time` as a timestamp, and those times in seconds."""
    if "time" not in rows.rows.column_names:
        return rows.rows, np.full(len(rows.rows), np.nan)
    times = read_times(rows, "time", not rule.needs_times, rule.orders)
    times = in_zone(rows.single("time"), times, rule.clock.zone, rule.clock.is_local)
    stamps = pa.array(np.round(times * 1e6), from_pandas=True).cast(pa.int64())
    stamps = stamps.cast(pa.timestamp("us", "UTC"))
    return rows.rows.drop_columns("time").append_column("time", stamps), times


def _sorted_out(
    ids: pa.ChunkedArray, times: np.ndarray, rule: _Rule
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each row's ad or -1, whether the driver needs it, and whether it is totalled here."""
    ad, is_alike = _numbers(ids, rule)
    is_past, is_known = ~(times >= rule.clock.now), ad >= 0
    is_recent = ~(times < rule.since) & (rule.since < np.inf)
    is_needed = (is_known & ~rule.is_over[ad]) | is_alike | is_recent
    return ad, is_past & is_needed, is_past & is_known & rule.is_totalled[ad]


def _users_at(rows: Checked, places: np.ndarray, index: UserIndex) -> np.ndarray:
    # Their faults are the driver's to find, which gets the rows of unknown users.
    theirs = Checked(rows.name, rows.rows.select(["user_id"]), Faults())
    return index.find(theirs.user_ids("user_id").take(places)).astype(np.int64)


def _numbers(column: pa.ChunkedArray, rule: _Rule) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's ad or -1, and whether its id only looks like a live ad's."""
    coded = column.combine_chunks().dictionary_encode()
    ids, places = as_text(pa.chunked_array([coded.dictionary])), coded.indices.fill_null(-1)
    found, is_alike = np.append(find_ads(ids, rule.ad_ids), -1), np.zeros(len(ids) + 1, np.bool_)
    if len(unknown := np.flatnonzero(found[:-1] < 0)):
        live = set(map(topic_key, rule.ad_ids.filter(~rule.is_over).to_pylist()))
        texts = ids.take(unknown).to_pylist()
        is_alike[unknown] = [
            topic_key(own) in live or bool(re.match(SHORTENED, own)) for own in texts
        ]
    return found[places.to_numpy()], is_alike[places.to_numpy()]


def _or_marks(ads: np.ndarray, ids: pa.ChunkedArray) -> np.ndarray:
    """Give each unknown ad a negative number of its own, which is the same on every worker."""
    coded = as_text(ids).combine_chunks().dictionary_encode(null_encoding="encode")
    marks = np.array([zlib.crc32(repr(own).encode()) >> 2 for own in coded.dictionary.to_pylist()])
    return np.where(ads < 0, -1 - marks[coded.indices.to_numpy()], ads).astype(np.int64)


@dataclass(frozen=True)
class _Total:
    """Bill a run of ads, whose rows may lie in any of the pieces."""

    pieces: Sequence[StagedTable]
    ads: np.ndarray
    result_bytes: int = 0

    def __call__(self) -> np.ndarray:
        first, end = int(self.ads[0]), int(self.ads[-1]) + 1
        return charges_of(*rows_of(self.pieces, first, end)).totals(end)[:, first:]


def rows_of(pieces: Sequence[StagedTable], first: int, end: int) -> list[np.ndarray]:
    """Return the keys, times and units of a run of ads, in the order of the keys."""
    theirs = [[np.empty(0, np.int64), np.empty(0), np.empty(0)]]
    for piece in pieces:
        columns = load_arrays(piece, np.int64, np.float64, np.float64)
        rows = slice(*np.searchsorted(columns[0], [first << 32, end << 32]))
        theirs.append([column[rows].copy() for column in columns])
    columns = list(map(np.concatenate, zip(*theirs, strict=True)))
    order = np.argsort(columns[0], kind="stable")
    return [column[order] for column in columns]
