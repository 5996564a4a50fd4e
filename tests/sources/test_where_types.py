"""A condition means the same for every row of a table, wherever and whenever it is run."""

from datetime import UTC, date, datetime, timedelta

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import orc

from socialads_spark import InputError
from socialads_spark.sources import parts
from socialads_spark.sources.columns.extras import extra
from socialads_spark.sources.columns.schemas import ENGAGED
from socialads_spark.sources.files.data_files import row_groups_between
from socialads_spark.sources.rows.where import Where
from tests.support.opened import opened


def kept(values, condition):
    source = parts.table_source(pa.table({extra("x"): values}))
    return parts.count_rows(Where([condition]).applied(source).parts)


@pytest.mark.parametrize(
    ("usual", "odd", "condition", "count"),
    [
        ("", "bot", "x is null", 29),
        ("NULL", "bot", "x is null", 29),
        ("NULL", "bot", "x = 'NULL'", 29),
        ("", "7", "x is null", 29),
    ],
)
@pytest.mark.parametrize("is_first", [True, False])
def test_a_column_has_one_type_in_all_batches(usual, odd, condition, count, is_first, monkeypatch):
    monkeypatch.setattr(parts, "BATCH_ROWS", 10)
    assert kept([odd, *[usual] * 29][:: 1 if is_first else -1], condition) == count


@pytest.mark.parametrize("zone", [None, "UTC"])
@pytest.mark.parametrize(
    "condition",
    ["x >= '2026-04-01T00:00:00+09:00'", "x at time zone 'Asia/Tokyo' >= '2026-04-01'"],
)
def test_a_time_with_no_zone_is_utc(zone, condition):
    hours = [datetime(2026, 3, 31, tzinfo=UTC) + timedelta(hours=k) for k in range(72)]
    assert kept(pa.array(hours, pa.timestamp("us", zone)), condition) == 57


@pytest.mark.parametrize("form", ["orc", "int96"])
def test_the_instants_that_spark_writes_are_utc_at_any_depth(form, tmp_path):
    times = pa.array([datetime(2026, 4, 1, 20)], pa.timestamp("ns"))
    log = pa.table(
        {"ad_id": ["a"], "user_id": [1], "event": pa.StructArray.from_arrays([times], ["at"])}
    )
    if form == "orc":
        orc.write_table(log, tmp_path / "log")
    else:
        pq.write_table(
            log, tmp_path / "log", use_deprecated_int96_timestamps=True, store_schema=False
        )
    (row,) = opened(tmp_path / "log", ENGAGED, columns={"engaged.time": "event.at"})[1]
    assert row["time"] == datetime(2026, 4, 1, 20, tzinfo=UTC)


@pytest.mark.parametrize("kind", [pa.timestamp("ns"), pa.timestamp("ms", "UTC"), pa.date32()])
def test_row_groups_are_skipped_by_their_statistics(kind, tmp_path):
    times = pa.array([datetime(2026, month, 1) for month in (1, 2, 5)]).cast(kind)
    pq.write_table(pa.table({"time": times}), tmp_path / "log", row_group_size=1)
    days = (date(2026, 1, 15), date(2026, 4, 1))
    assert row_groups_between(pq.read_metadata(tmp_path / "log"), "time", days) == {1}


def test_age_needs_both_its_times():
    assert kept([datetime(2026, 1, 1)], "age(timestamp '2026-01-09', x) > interval 7 day") == 1
    with pytest.raises(InputError, match="changes from run to run"):
        Where(["age(x) > interval 7 day"])


def test_a_condition_that_is_nested_too_deeply_is_refused():
    with pytest.raises(InputError, match="nested too deeply"):
        Where(["not " * 600 + "true"])
