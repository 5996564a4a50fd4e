"""A table that marks rows as dead, or as no engagement, is refused with a remedy that works."""

import re
import shlex
from datetime import datetime

import pyarrow as pa
import pytest

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.schemas import ACTIONS, ADS, EDGES, ENGAGED, SHOWN
from tests.support.opened import opened
from tests.support.stars import saved

THEN = datetime(2026, 3, 14, 9, 26)
# The first two values are of rows that count, and the last two of rows that do not.
MARKED = [
    (ENGAGED, "event", ["click", "click", "impression", "impression"]),
    (ENGAGED, "Event Type", ["CLICK", None, "AD_IMPRESSION", "viewable"]),
    (ACTIONS, "eventName", ["Post Shared", "review", "PostViewed", "page_view"]),
    (ACTIONS, "behavior", ["fav", "buy", "pv", "pv"]),
    (ENGAGED, "Clicks", [1, 3, 0, 0]),
    (ACTIONS, "is_click", [True, True, False, False]),
    (ACTIONS, "label", [1, 1, 0, -1]),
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
    (ADS, "Campaign status", ["Enabled", "Eligible (limited)", "Paused", "Removed"]),
    (ADS, "effective_status", ["ACTIVE", "ACTIVE", "CAMPAIGN_PAUSED", "ARCHIVED"]),
    (ADS, "operation_status", ["ENABLE", "ENABLE", "DISABLE", "DELETE"]),
    (ADS, "Campaign delivery", ["active", "learning", "inactive", "off"]),
    (ADS, "is_paused", [False, None, True, True]),
    (EDGES, "_change_type", ["insert", "update_postimage", "delete", "update_preimage"]),
    (EDGES, "Op", ["I", "U", "D", "D"]),
    (ENGAGED, "METADATA$ACTION", ["INSERT", "INSERT", "DELETE", "DELETE"]),
    (EDGES, "type", ["follow", "follow", "unfollow", "unfollow"]),
]
HARMLESS = [
    (ENGAGED, "event", ["click", "share", "review", "view_through_conversion"]),
    (ENGAGED, "status", ["200", "302", "ok", None]),
    (ENGAGED, "conversions", [0, 0, 1, 0]),
    (ENGAGED, "event", [["view"], ["click"], [], None]),
    (ACTIONS, "likes", [0, 5, 1, 0]),
    (ACTIONS, "label", [0, 1, 2, 3]),
    (ADS, "status", ["ACTIVE", "LEARNING", "Eligible", "met"]),
    (ADS, "payment_status", ["completed", "due", "due", "completed"]),
    (ADS, "clicks", [0, 5, 1, 0]),
    (ADS, "state", ["CA", "NY", "OR", "TX"]),
    (EDGES, "deleted_at", [None, "NULL", "", "\\N"]),
    (EDGES, "type", ["friend", "family", "friend", "work"]),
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
    with pytest.raises(InputError, match=f"`{re.escape(column)}` marks 2 rows") as caught:
        opened(path, schema)
    (remedy,) = shlex.split(re.search("--where (.*), or", str(caught.value))[1])
    assert first_cells(opened(path, schema, where=remedy)[1]) == [1, 2]
    assert len(opened(path, schema, where=f"{schema.name}:true")[1]) == 4


@pytest.mark.parametrize(("schema", "column", "values"), HARMLESS)
def test_harmless_columns_change_nothing(schema, column, values):
    source, rows = opened(table_of(schema, **{column: values}), schema)
    assert (rows, source.warnings) == (table_of(schema).to_pylist(), [])


def test_one_value_throughout_is_read_with_a_warning():
    source, rows = opened(table_of(ACTIONS, event=["view"] * 4), ACTIONS)
    assert len(rows) == 4 and "'view'" in source.warnings[0]


def test_a_condition_on_another_column_vouches_for_nothing():
    log = table_of(ENGAGED, event=["click", "click", "view", "view"])
    with pytest.raises(InputError, match=r"marks 1 row .* 'view', beside 'click'"):
        opened(log, ENGAGED, where="engaged:user_id < 4")
    assert first_cells(opened(log, ENGAGED, where="engaged:user_id < 3")[1]) == [1, 2]
    assert len(opened(log, ENGAGED, where="engaged:event is not null")[1]) == 4


def test_a_marker_may_be_a_folder_or_stand_in_the_rows_own_object(tmp_path):
    for event in ("click", "impression"):
        saved(table_of(ENGAGED), tmp_path / f"event={event}/part.parquet")
    with pytest.raises(InputError, match="`event` marks 4 rows"):
        opened(tmp_path, ENGAGED)
    rows = [{"data": {"ad_id": "a", "user_id": 1, "event": event}} for event in ("click", "view")]
    with pytest.raises(InputError, match=r"`data\.event` marks 1 row"):
        opened(rows, ENGAGED)
    assert len(opened(rows, ENGAGED, where="engaged:data.event = 'click'")[1]) == 1
