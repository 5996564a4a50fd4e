"""The table `statements`, and what the stored waves say of each ad for it."""

import json
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.errors import InputError
from socialads_spark.lake import publish
from socialads_spark.lake.local_folder import locked
from socialads_spark.lake.publish import ATTEMPT, RUN_KEY, Row, Store, is_run, run_key
from socialads_spark.progress import name_some

TABLE = "statements"
CAUSES, MONEY = ("paid", "earned", "organic"), ("budget", "billed", "given_away", "shortfall")
_TIME = pa.timestamp("us", tz="UTC")
_FORMAT_4 = [
    ("now", _TIME),
    *((name, pa.string()) for name in ("ad_id", "group_name", "status")),
    *((name, pa.int64()) for name in ("impressions", "engagements")),
    *((f"{name}{end}", pa.float64()) for name in CAUSES for end in ("", "_p05", "_p95")),
    *((name, pa.float64()) for name in MONEY),
    ("planned", pa.int64()),
    ("first_forecast", pa.float64()),
]
STATEMENTS = pa.schema(
    [
        *_FORMAT_4,
        ("since", _TIME),
        ("currency", pa.string()),
        *((name, pa.float64()) for name in ("billed_to_date", "adjustment", "credits")),
        ("terms", pa.string()),  # JSON
        ("ledger", pa.string()),  # what it closed, as `campaign/billing/ledger.py` writes it
    ]
)
_STORED = STATEMENTS.append(pa.field(RUN_KEY, pa.string()))


class Plans(NamedTuple):
    pairs: int
    first_forecast: float


def check_statements(store: Store) -> None:
    """Raise InputError unless statements can be written. Writes no table."""
    if (found := store.schema(TABLE)) is None:
        publish.check_free(store, TABLE)
    elif not _is_ours(store, found):
        raise publish.other_data(store, TABLE, "it lacks the columns of a statement")
    publish.check_writable(store, [TABLE])


def _is_ours(store: Store, found: pa.Schema | None) -> bool:
    is_ours = found is not None and {*found.names} >= {*dict(_FORMAT_4), RUN_KEY}
    if found is not None and is_ours and (unknown := {*found.names} - {*_STORED.names}):
        raise InputError(
            f"`{TABLE}` at {store} has columns that this release does not know: "
            f"{name_some(sorted(unknown))}. Upgrade socialads-spark."
        )
    return is_ours


def _stored(store: Store, columns: list[str] | None = None, where: str = "true") -> pa.Table:
    """Return rows in today's format, with nulls for what an older one lacks."""
    if not _is_ours(store, store.schema(TABLE)):
        return _STORED.empty_table()
    rows = pa.concat_tables(
        [_STORED.empty_table(), store.read(TABLE, where, columns)], promote_options="permissive"
    )
    return rows.select(_STORED.names).cast(_STORED)


def read_statements(store: Store, now: float) -> list[Row]:
    """Return the statements that matter at a time, by ad and then by `now`.

    An ad that has long ended gets an empty statement from every review. Of those that are older
    than `now`, only its last says anything.
    """
    rows = _stored(store).sort_by([("ad_id", "ascending"), ("now", "ascending")])
    is_past = rows["now"].cast(pa.int64()).to_numpy() / 1e6 < now
    is_followed = np.zeros(len(rows), np.bool_)
    is_followed[:-1] = is_past[1:] & pc.equal(rows["ad_id"][1:], rows["ad_id"][:-1]).to_numpy()
    is_empty = pc.equal(rows["ledger"], "").fill_null(False).to_numpy()
    return [
        row | {"billed_to_date": row["billed"], "adjustment": 0.0, "credits": 0.0}
        if row["ledger"] is None  # of format 4, which knew only whole lives
        else row
        for row in rows.filter(~(is_empty & is_followed)).to_pylist()
    ]


def write_statements(store: Store, rows: Sequence[Row], known: Sequence[Row]) -> None:
    """In one commit, put statements of one `now` in place of their ads' from then on.

    `known` is what `read_statements` gave when they were billed. Each review has a partition of its
    own, so that it rewrites another's only to restate it.
    """
    now, ads = rows[0]["now"], sorted(row["ad_id"] for row in rows)
    key = run_key(json.dumps([now.timestamp(), ads]))

    def latest(statements: Iterable[Row]) -> dict[str, str]:
        """Any other review of an ad changes the partition that holds its latest statement."""
        keys = {row["ad_id"]: row[RUN_KEY] for row in statements if row[RUN_KEY] != key}
        return {ad: keys[ad] for ad in ads if ad in keys}

    is_replaced = pc.field("ad_id").isin(ads)
    with locked(store.local_folder):
        labels = _stored(store, ["ad_id", "now", RUN_KEY]).filter(is_replaced).sort_by("now")
        if latest(labels.select(["ad_id", RUN_KEY]).to_pylist()) != latest(known):
            raise OSError(f"Another review has just stored these ads at {store}. Run this again.")
        keys = labels.filter(pc.field("now") >= now)[RUN_KEY].unique().to_pylist()
        written = pa.Table.from_pylist([row | {RUN_KEY: key} for row in rows], _STORED)
        if keys:  # those partitions are rewritten, and keep their other ads
            others = _stored(store, where=is_run(*keys)).filter(~is_replaced)
            written = pa.concat_tables([written, others])
        publish.replace_rows(store, TABLE, written, *{key, *keys})


def plans_before(store: Store, now: datetime, since: datetime | None) -> dict[str, Plans]:
    """Return each ad's pairs in the waves of a period, and its forecast in the first of all."""
    waves = publish.waves_among(publish.all_runs(store))
    if not (runs := [run for run in waves if run["now"].timestamp() < now.timestamp()]):
        return {}
    labels, start = [RUN_KEY, ATTEMPT], since.timestamp() if since else -np.inf
    in_period = pa.array([int(run["now"].timestamp() >= start) for run in runs])
    chosen = pa.Table.from_pylist(runs).select([*labels, "now"]).append_column("counts", in_period)
    rows = store.read("ad_results", "true", ["ad_id", "seeds", "forecast_billing", *labels])
    rows = rows.join(chosen, labels, join_type="inner").sort_by("now")
    rows = rows.append_column("pairs", pc.multiply(rows["seeds"], rows["counts"]))
    ads = rows.group_by("ad_id", use_threads=False)
    sums = ads.aggregate([("pairs", "sum"), ("forecast_billing", "first")]).to_pylist()
    return {row["ad_id"]: Plans(row["pairs_sum"], row["forecast_billing_first"]) for row in sums}
