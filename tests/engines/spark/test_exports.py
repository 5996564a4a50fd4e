"""Conditions, markers and odd logs give on Spark what they give on the local engine."""

import pyarrow as pa
import pytest

from socialads_spark import InputError, learn
from socialads_spark.engines.spark.dialect import create_frame
from socialads_spark.engines.spark.listing import SparkListing
from socialads_spark.sources.columns.schemas import EDGES as EDGES_SCHEMA
from tests.support.events import EVENTS, KEPT, break_first_day, saved_events, users_kept
from tests.support.exports import ACTIONS, GRAPH, ODD_LOGS, chances, with_row
from tests.support.opened import opened
from tests.support.stars import EDGES_PER_AD, changed


def test_a_condition_is_not_read_in_sparks_dialect(spark):
    frame = create_frame(spark, EVENTS)
    for condition in [text for text in KEPT if "it''s" in text or "time" in text or "%" in text]:
        assert users_kept(frame, condition, "spark") == KEPT[condition]


@pytest.mark.parametrize("form", ["delta", "parquet folders"])
def test_partitions_that_are_ruled_out_are_not_read(spark, form, tmp_path, monkeypatch):
    monkeypatch.setattr(SparkListing, "is_on_this_machine", lambda self, location: False)
    break_first_day(path := saved_events(form, tmp_path))
    assert users_kept(path, "dwell < 50 and day > '2026-04-01'", "spark") == [3, 6]


def test_dead_edges_are_found_by_the_workers(spark):
    frame = create_frame(spark, changed(EDGES_PER_AD, is_deleted=[False, True] * 2 + [None]))
    with pytest.raises(InputError, match=r"`is_deleted` holds .*'true' .2."):
        opened(frame, EDGES_SCHEMA, "spark")
    rows = opened(frame, EDGES_SCHEMA, "spark", where="edges:is_deleted is not true")[1]
    assert sorted(row["dst"] for row in rows) == [11, 13, 22]


def test_a_log_with_every_oddity_teaches_what_the_plain_one_does(spark):
    log = changed(ODD_LOGS["topics"][0], event=["share"] * len(ACTIONS))
    for odd in ({"time": 0}, {"user_id": None}, {"event": "view", "user_id": 7}):
        log = with_row(log, **odd)
    moments = log["time"].cast(pa.timestamp("s"))
    nested = {"post_id": log["item_id"].combine_chunks(), "topic": log["topic"].combine_chunks()}
    exported = pa.table(
        {
            "userId": log["user_id"],
            "event": log["event"],
            "date": moments.cast(pa.date32()),
            "time": moments.cast(pa.time32("s")).cast(pa.string()),
            "properties": pa.StructArray.from_arrays(nested.values(), list(nested)),
        }
    )
    model = learn(GRAPH, create_frame(spark, exported), where={"actions": "event = 'share'"})
    plain = chances(learn(GRAPH, ACTIONS, engine="local"))
    assert {edge: list(p) for edge, p in chances(model).items()} == plain
    assert (model.summary["engine"], len(model.summary["warnings"])) == ("spark", 3)
