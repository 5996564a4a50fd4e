"""An unread column that sorts the rows into kinds stops the run, with a remedy that works."""

import re
import shlex
from datetime import datetime

import pyarrow as pa
import pytest
from deltalake import write_deltalake

from socialads_spark.errors import InputError
from socialads_spark.sources import parts
from socialads_spark.sources.advice import config_lines
from socialads_spark.sources.columns.schemas import ACTIONS, ADS, EDGES, ENGAGED, SHOWN
from tests.support.opened import opened
from tests.support.stars import saved

THEN = datetime(2026, 3, 14, 9, 26)
# The first two values are of rows that count, and the last two of rows that do not.
MARKED = [
    (ENGAGED, "event", ["click", "click", "impression", "impression"]),
    (ENGAGED, "Event Type", ["CLICK", None, "AD_IMPRESSION", "viewable"]),
    (ACTIONS, "eventName", ["Post Shared", "like", "PostViewed", "page_view"]),
    (ACTIONS, "behavior", ["like", "share", "pv", "pv"]),
    (ENGAGED, "Clicks", [1, 3, 0, 0]),
    (ACTIONS, "is_click", [True, True, False, False]),
    (ENGAGED, "is_refunded", ["f", "f", "t", "t"]),
    (ENGAGED, "chargeback", [0, 0, 1, 1]),
    (ENGAGED, "traffic", ["valid", "valid", "datacentre", "it's a $bot"]),
    (ENGAGED, "type", ["REACTION_ADD", "REACTION_ADD", "REACTION_REMOVE", "REACTION_REMOVE"]),
    (ENGAGED, "order", ["no", "no", "yes", "yes"]),
    (ENGAGED, "refund_reason", [None, None, "twice", "bot"]),
    (SHOWN, "viewed", [True, True, False, False]),
    (EDGES, "collection", ["app.graph.follow"] * 2 + ["app.graph.block"] * 2),
    (ADS, "serving_status", ["RUNNING", "RUNNING", "NOT_RUNNING", "LIMBO"]),
    (ENGAGED, "clicked_at", [THEN, THEN, None, None]),
    (SHOWN, "impressions", [1.0, 2.0, 0.0, 0.0]),
    (EDGES, "deleted_at", [None, None, THEN, THEN]),
    (EDGES, "deletedAt", ["0000-00-00 00:00:00", None, "2026-03-14 09:26:00", "2026-03-15"]),
    (EDGES, "deleted_at", [0, 0, 1773480360, 1773480361]),
    (EDGES, "dbt_valid_to", [datetime(9999, 12, 31)] * 2 + [THEN] * 2),
    (EDGES, "_fivetran_deleted", [False, None, True, True]),
    (SHOWN, "__deleted", ["false", "false", "true", "true"]),
    (ADS, "IsDeleted", ["N", "N", "Y", "Y"]),
    (ADS, "is_active", [1, 1, 0, 0]),
    (ADS, "Campaign status", ["Enabled", "Eligible", "Paused", "Removed"]),
    (ADS, "effective_status", ["ACTIVE", "ACTIVE", "CAMPAIGN_PAUSED", "ARCHIVED"]),
    (ADS, "operation_status", ["ENABLE", "ENABLE", "DISABLE", "DELETE"]),
    (ADS, "Campaign delivery", ["active", "Active", "inactive", "off"]),
    (ADS, "is_paused", [False, None, True, True]),
    (EDGES, "_change_type", ["insert", "insert", "delete", "update_preimage"]),
    (ENGAGED, "METADATA$ACTION", ["INSERT", "INSERT", "DELETE", "DELETE"]),
    (EDGES, "type", ["follow", "follow", "unfollow", "unfollow"]),
]
HARMLESS = [
    (ENGAGED, "event", ["click", "Share", "link_click", None]),
    (ENGAGED, "event", [["view"], ["click"], [], None]),
    (ENGAGED, "country", ["DE", "NA", "NO", None]),
    (ENGAGED, "is_bot", [False] * 4),
    (ENGAGED, "version", [1] * 4),
    (ENGAGED, "account_id", [0, 1, 1, 0]),
    (ENGAGED, "loaded_at", [THEN] * 4),
    (SHOWN, "clicked", [True, False, False, False]),
    (ACTIONS, "likes", [0, 5, 1, 0]),
    (ADS, "status", ["ACTIVE", "Enabled", "Eligible", None]),
    (ADS, "campaign_name", ["Spring", "Live sport", "Spring", "Tea"]),
    (ADS, "clicks", [0, 5, 1, 0]),
    (EDGES, "deleted_at", [None, "NULL", "", "\\N"]),
]


def table_of(schema, **more):
    required = {column.name: [1, 2, 3, 4] for column in schema.columns if column.required}
    return pa.table(required | more)


def first_cells(rows):
    return [int(next(iter(row.values()))) for row in rows]


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
@pytest.mark.parametrize(("schema", "column", "values"), MARKED, ids=[case[1] for case in MARKED])
def test_marked_rows_are_refused_with_a_remedy(schema, column, values, suffix, tmp_path):
    path = saved(table_of(schema, **{column: values}), tmp_path / f"table.{suffix}")
    with pytest.raises(InputError, match=f"`{re.escape(column)}` holds") as caught:
        opened(path, schema)
    (remedy,) = shlex.split(re.search("--where (.*), after", str(caught.value))[1])
    assert first_cells(opened(path, schema, where=remedy)[1]) == [1, 2]
    assert len(opened(path, schema, where=f"{schema.name}:true")[1]) == 4


@pytest.mark.parametrize(("schema", "column", "values"), HARMLESS)
def test_harmless_columns_change_nothing(schema, column, values):
    source, rows = opened(table_of(schema, **{column: values}), schema)
    assert (rows, source.warnings) == (table_of(schema).to_pylist(), [])


@pytest.mark.parametrize(
    ("schema", "column", "value"),
    [(ENGAGED, "event", "impression"), (ADS, "status", "PAUSED"), (EDGES, "is_deleted", 1)],
)
def test_one_value_throughout_is_not_taken_for_good(schema, column, value):
    with pytest.raises(InputError, match=rf"`{column}` holds '{value}' \(4\)") as caught:
        opened(table_of(schema, **{column: [value] * 4}), schema)
    assert "no row seems to count" in str(caught.value) and not config_lines(str(caught.value))


def test_kinds_that_may_all_count_get_a_ready_condition():
    with pytest.raises(InputError, match=r"engaged:device_type in \('ios', 'web'\)"):
        opened(table_of(ENGAGED, device_type=["ios", "web"] * 2), ENGAGED)


@pytest.mark.parametrize("form", ["parquet", "delta", "pandas"])
def test_one_marked_row_is_found_far_down_a_wide_table(form, tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "BATCH_ROWS", 300)
    log = pa.table({"ad": ["a"] * 999, "user": range(999), "session": range(999)})
    log = log.append_column("is_bot", pa.array([False] * 998 + [True]))
    if form == "delta":
        for start in range(0, 999, 333):
            write_deltalake(tmp_path, log[start : start + 333], mode="append")
    table = log.to_pandas() if form == "pandas" else tmp_path
    table = saved(log, tmp_path / "log.parquet") if form == "parquet" else table
    with pytest.raises(InputError, match=r"`is_bot` holds 'false' \(998\), 'true' \(1\)"):
        opened(table, ENGAGED)
    rows = opened(table, ENGAGED, where="engaged:not is_bot")[1]
    assert sorted(row["user_id"] for row in rows) == list(range(998))


def test_a_condition_on_another_column_vouches_for_nothing():
    log = table_of(ENGAGED, event=["click", "click", "view", "view"])
    with pytest.raises(InputError, match=r"'click' \(2\), 'view' \(1\)"):
        opened(log, ENGAGED, where="engaged:user_id < 4")
    assert first_cells(opened(log, ENGAGED, where="engaged:user_id < 3")[1]) == [1, 2]
    assert len(opened(log, ENGAGED, where="engaged:event is not null")[1]) == 4


def test_a_kind_may_be_a_folder_or_a_nested_field(tmp_path):
    for event in ("click", "impression"):
        saved(table_of(ENGAGED), tmp_path / f"event={event}/part.parquet")
    with pytest.raises(InputError, match="`event` holds"):
        opened(tmp_path, ENGAGED)
    rows = [{"data": {"ad_id": "a", "user_id": 1, "event": event}} for event in ("click", "view")]
    with pytest.raises(InputError, match=r"`data\.event` holds"):
        opened(rows, ENGAGED)
    assert len(opened(rows, ENGAGED, where="engaged:data.event = 'click'")[1]) == 1
