"""What an opened table hands on: its parts, its metadata, and the cells that others parse."""

from datetime import datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

from socialads_spark.sources import parts
from socialads_spark.sources.columns.schemas import ACTIONS, ADS, CLICKS, EDGES, ENGAGED
from tests.sources.text.reading import rows, xlsx
from tests.support.opened import opened
from tests.support.stars import saved

NAMES = {b"topics": b'["sport", "music"]'}
PER_TOPIC = pa.table(
    [[1], [2], [[0.5, 0.25]]],
    schema=pa.schema(
        [("from", "int64"), ("to", "int64"), pa.field("prob", pa.list_(pa.float64()), True, NAMES)]
    ),
)


def test_field_metadata_travels_with_its_column(tmp_path):
    write_deltalake(tmp_path / "delta", PER_TOPIC)
    for table in (PER_TOPIC, saved(PER_TOPIC, tmp_path / "a.parquet"), tmp_path / "delta"):
        assert opened(table, EDGES)[0].metadata == {"p": NAMES}


def test_spark_keeps_metadata_and_stages_clicks(spark, tmp_path):
    write_deltalake(tmp_path, PER_TOPIC)
    frame = spark.read.format("delta").load(str(tmp_path))
    assert opened(frame, EDGES, "spark")[0].metadata == {"p": NAMES}
    clicks = [{"ad_id": "a", "user_id": 1, "ctr": 0.5}, {"ad_id": None, "user_id": 2, "ctr": 1.0}]
    source, found = opened(spark.createDataFrame(clicks).coalesce(1), CLICKS, "spark")
    assert found == clicks
    assert [part.ad_id for part in source.parts] == ["a", None]


def test_a_parquet_file_is_cut_by_row_groups(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "SPLIT_ROWS", 4)
    table = pa.table({"src": range(11), "dst": range(1, 12)})
    pq.write_table(table, tmp_path / "edges", row_group_size=2)
    source, found = opened(tmp_path / "edges", EDGES)
    assert [part.rows for part in source.parts] == [4, 4, 3]
    assert found == table.to_pylist()


def test_tables_with_no_rows(tmp_path):
    (tmp_path / "a.csv").write_text("ad_id,user_id,time\n")
    DeltaTable.create(tmp_path / "delta", pa.schema({"ad_id": "string", "user_id": "int64"}))
    nulls = pa.table({"ad_id": [], "user_id": []})
    for table in (tmp_path / "a.csv", tmp_path / "delta", nulls, saved(nulls, tmp_path / "b")):
        assert opened(table, ENGAGED)[1] == []


@pytest.mark.parametrize(
    "times",
    [["01/02/2026 10:00", "1700000000"], [datetime(2026, 2, 1, 10, 30), datetime(2026, 2, 2)]],
)
def test_times_are_handed_on_as_the_file_has_them(times):
    sheet = xlsx(Sheet=[["user", "post_id", "created_at"], *([1, "a", time] for time in times)])
    assert [row[2] for row in rows(sheet, ACTIONS)] == [
        str(t).removesuffix(" 00:00:00") for t in times
    ]


@pytest.mark.parametrize("cell", ["sport:0.7; music:0.3", '{"sport": 0.7, "music": 0.3}', "sport"])
def test_topics_by_name_are_handed_on_unparsed(cell):
    quoted = cell.replace('"', '""')
    assert rows(f'id,budget,cpe,topics\na,1,1,"{quoted}"\n', ADS) == [("a", 1, 1, cell)]
