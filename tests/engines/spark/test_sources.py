"""Spark reads what the local engine reads, also where it alone can reach the files."""

import json
import shlex
import uuid

import pyarrow as pa
import pytest

from socialads_spark.engines.spark import reader
from socialads_spark.engines.spark.listing import SparkListing
from socialads_spark.errors import InputError
from socialads_spark.sources.columns.schemas import ADS, ENGAGED
from socialads_spark.sources.columns.schemas import EDGES as SCHEMA
from tests.support.doc_examples import ROOT
from tests.support.layouts import EMPTY_RESULTS, LAYOUTS, REFUSED, STALE, write
from tests.support.opened import opened
from tests.support.stars import EDGES, changed, saved


@pytest.fixture
def remote(spark, monkeypatch):
    """Files are reached through Spark alone, as they are on HDFS or through Spark Connect."""
    monkeypatch.setattr(SparkListing, "is_on_this_machine", lambda self, location: False)


def edges_in(source, engine="spark"):
    return sorted((row["src"], row["dst"], row["p"]) for row in opened(source, SCHEMA, engine)[1])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(remote, layout, tmp_path):
    assert edges_in(LAYOUTS[layout](tmp_path / "my edges")) == edges_in(EDGES, "local")


@pytest.mark.parametrize(("files", "path", "words"), REFUSED.values(), ids=REFUSED)
def test_refused_layouts(remote, files, path, words, tmp_path):
    with pytest.raises(InputError, match=words):
        edges_in(write(tmp_path, files) / path)


@pytest.mark.parametrize("files", EMPTY_RESULTS.values(), ids=EMPTY_RESULTS)
def test_an_empty_result_has_no_rows(remote, files, tmp_path):
    assert opened(write(tmp_path, files), ENGAGED, "spark")[1] == []


def test_a_mark_of_deletion_that_only_later_files_have_is_seen(remote, tmp_path):
    write(tmp_path, {"a.parquet": EDGES, "b.parquet": changed(STALE, is_deleted=[True] * 3)})
    with pytest.raises(InputError, match=r"`is_deleted` holds null .5., 'true' .3."):
        edges_in(tmp_path)


def test_many_text_files_take_no_more_jobs_than_one(spark, remote, tmp_path, monkeypatch):
    def read(count):
        files = {f"{n}.csv": f"ad_id,user_id\na,{n}\n" for n in range(count)}
        folder = write(tmp_path / uuid.uuid4().hex, files)
        spark.sparkContext.setJobGroup(folder.name, "")
        rows = opened(folder, ENGAGED, "spark")[1]
        assert sorted(int(row["user_id"]) for row in rows) == list(range(count))
        return len(spark.sparkContext.statusTracker().getJobIdsForGroup(folder.name))

    assert read(12) == read(1) > 0
    monkeypatch.setattr("socialads_spark.engines.spark.files.FETCH_BYTES", 40)
    assert read(5) > read(1)


def test_only_what_a_stream_committed_is_read(spark, tmp_path):
    saved(EDGES, tmp_path / "in/a.parquet")
    stream = spark.readStream.schema("src long, dst long, p double").parquet(str(tmp_path / "in"))
    writer = stream.writeStream.option("checkpointLocation", str(tmp_path / "checkpoint"))
    writer.trigger(availableNow=True).start(str(tmp_path / "out")).awaitTermination()
    saved(STALE, tmp_path / "out/part-of-a-failed-batch.parquet")
    assert edges_in(tmp_path / "out") == edges_in(EDGES, "local")


def test_a_delta_table_that_spark_cannot_open_is_never_read_as_files(remote, tmp_path):
    LAYOUTS["delta_version"](tmp_path)
    features = '"readerFeatures": ["future"], "writerFeatures": ["future"]'
    protocol = f'{{"protocol": {{"minReaderVersion": 3, "minWriterVersion": 7, {features}}}}}'
    write(tmp_path, {f"_delta_log/{3:020}.json": protocol})
    for engine in ("spark", "local"):
        with pytest.raises(InputError, match=r"(?i)feature"):
            edges_in(tmp_path, engine)


def test_a_catalog_tables_version_and_sparks_delta_table(spark, tmp_path):
    from delta.tables import DeltaTable

    LAYOUTS["delta_version"](tmp_path)
    spark.sql(f"CREATE TABLE versions USING delta LOCATION '{tmp_path}'")
    try:
        assert edges_in("versions@v1") == edges_in(EDGES, "local")
        assert edges_in(DeltaTable.forName(spark, "versions")) == edges_in(STALE, "local")
    finally:
        spark.sql("DROP TABLE versions")


@pytest.mark.parametrize("types", [["Undirected"] * 3, ["mutual", "Directed", None]])
def test_a_dataframes_type_column(spark, types):
    edges = changed(STALE, Type=pa.array(types))
    frame = spark.createDataFrame(edges.to_pandas()).coalesce(1)
    assert edges_in(frame) == edges_in(edges, "local")
    assert opened(frame, SCHEMA, "spark")[0].symmetric == (len(set(types)) == 1)


def test_remote_parquet_with_no_suffix_is_not_fetched_whole(remote, tmp_path, monkeypatch):
    monkeypatch.delattr(reader, "contents")
    assert edges_in(write(tmp_path, {"000000_0": EDGES})) == edges_in(EDGES, "local")


def test_a_table_that_forbids_time_travel_is_read_as_the_catalog_has_it(spark, monkeypatch):
    """As Unity Catalog does under a row filter, with an error that is no AnalysisException."""
    spark.sql("CREATE TEMPORARY VIEW filtered AS SELECT 1 AS src, 2 AS dst, 0.5d AS p")
    sql = spark.sql
    forbidden = "SELECT raise_error('ROW_COLUMN_ACCESS')"
    monkeypatch.setattr(spark, "sql", lambda text: sql(forbidden if "HISTORY" in text else text))
    source, found = opened("filtered", SCHEMA, "spark")
    assert (found, source.about) == ([{"src": 1, "dst": 2, "p": 0.5}], {"source": "filtered"})


EXPORTS = ROOT.parent / "shared" / "inputs"


@pytest.mark.skipif(not EXPORTS.is_dir(), reason=f"no sample exports at {EXPORTS}")
def test_sample_exports_read_the_same_on_both_engines(spark):
    def outcome(path, schema, engine):
        try:
            source, found = opened(path, schema, engine)
        except InputError as error:
            return str(error)
        return sorted(map(str, found)), source.symmetric, source.warnings

    for name, case in json.loads((EXPORTS / "cases.json").read_text()).items():
        words = shlex.split(case["flags"])
        edges = SCHEMA.without("p") if "--probability" in words else SCHEMA
        for flag, schema in (("--edges", edges), ("--ads", ADS)):
            path = EXPORTS / name / words[words.index(flag) + 1]
            assert outcome(path, schema, "spark") == outcome(path, schema, "local"), name
