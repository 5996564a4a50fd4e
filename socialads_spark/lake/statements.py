"""The table `statements`, and what the stored waves say of each ad for it."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

import pyarrow as pa

from socialads_spark.errors import InputError
from socialads_spark.lake.local_folder import locked
from socialads_spark.lake.publish import (
    ATTEMPT,
    RUN_KEY,
    Store,
    check_free,
    check_writable,
    replace_rows,
    run_key,
    waves_before,
)

TABLE = "statements"
CAUSES, MONEY = ("paid", "earned", "organic"), ("budget", "billed", "given_away", "shortfall")
STATEMENTS = pa.schema(
    [
        ("now", pa.timestamp("us", tz="UTC")),
        *((name, pa.string()) for name in ("ad_id", "group_name", "status")),
        *((name, pa.int64()) for name in ("impressions", "engagements")),
        *((f"{name}{end}", pa.float64()) for name in CAUSES for end in ("", "_p05", "_p95")),
        *((name, pa.float64()) for name in MONEY),
        ("planned", pa.int64()),
        ("first_forecast", pa.float64()),
    ]
)


class Plans(NamedTuple):
    pairs: int
    first_forecast: float


def check_statements(store: Store) -> None:
    """Raise InputError unless statements can be written. Writes no table."""
    if (found := store.schema(TABLE)) is None:
        check_free(store, TABLE)
    elif {*found.names} != {*STATEMENTS.names, RUN_KEY}:
        raise InputError(f"`{TABLE}` at {store} holds other data. Choose another destination.")
    check_writable(store, [TABLE])


def write_statements(store: Store, now: datetime, rows: Sequence[dict[str, Any]]) -> None:
    """In one commit, put the rows in place of those of the same `now`."""
    key = run_key(now.astimezone(UTC).isoformat())
    table = pa.Table.from_pylist(list(rows), STATEMENTS)
    with locked(store.local_folder):
        replace_rows(store, TABLE, table.append_column(RUN_KEY, pa.repeat(key, len(table))), key)


def plans_before(store: Store, now: datetime) -> dict[str, Plans]:
    """Return each ad's pairs in all the waves before a time, and its forecast in the first."""
    if not (runs := waves_before(store, now)):
        return {}
    labels = [RUN_KEY, ATTEMPT]
    waves = pa.Table.from_pylist([{name: run[name] for name in (*labels, "now")} for run in runs])
    rows = store.read("ad_results", "true", ["ad_id", "seeds", "forecast_billing", *labels])
    rows = rows.join(waves, labels, join_type="inner").sort_by("now")
    ads = rows.group_by("ad_id", use_threads=False)
    sums = ads.aggregate([("seeds", "sum"), ("forecast_billing", "first")]).to_pylist()
    return {row["ad_id"]: Plans(row["seeds_sum"], row["forecast_billing_first"]) for row in sums}
