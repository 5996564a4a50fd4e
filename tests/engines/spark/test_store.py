"""A Delta commit on Spark takes seconds, so each test shows several things."""

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from socialads_spark.engines.spark import shipping
from socialads_spark.engines.spark.dialect import create_frame
from socialads_spark.engines.spark.errors import spark_errors
from socialads_spark.engines.spark.listing import SparkListing
from socialads_spark.engines.spark.store import is_catalog_name, open_store
from socialads_spark.errors import InputError
from socialads_spark.lake.publish import (
    TABLES,
    WriteConflict,
    check_destination,
    publish,
    read_run,
)
from tests.support.publishers import local_store
from tests.support.runs import ODD_RUN_IDS, make_run
from tests.support.stores import check_added_columns, check_overwrite

pytestmark = pytest.mark.spark

ODD_ID = "".join(ODD_RUN_IDS)


@pytest.fixture
def schema(spark, tmp_path):
    spark.sql(f"CREATE SCHEMA `order` LOCATION '{tmp_path}'")  # a keyword, so it needs quoting
    yield "order"
    spark.sql("DROP SCHEMA `order` CASCADE")


@pytest.fixture
def on_a_cluster(monkeypatch):
    """Folders are reached through Spark alone, as they are on HDFS or through Spark Connect."""
    monkeypatch.setattr(SparkListing, "is_on_this_machine", lambda self, location: False)


def test_the_local_engine_reads_and_adds_to_sparks_tables(spark, tmp_path):
    from chispa import assert_df_equality

    folder = tmp_path / "100% a#b:c"
    first, second = make_run(ODD_ID, [-1, 2**53 + 1]), make_run("second", minute=1)
    publish(open_store(spark, str(folder)), first)
    publish(local_store(folder), second)

    assert read_run(local_store(folder), ODD_ID) == first
    assert read_run(open_store(spark, folder.as_uri()), None) == second
    assert_df_equality(
        spark.read.format("delta").load(str(folder / "allocations")).drop("run_key", "attempt"),
        create_frame(spark, pa.concat_tables([first.allocations, second.allocations])),
        ignore_row_order=True,
    )
    for table in TABLES:
        protocol = DeltaTable(folder / table).protocol()
        assert (protocol.min_reader_version, protocol.min_writer_version) == (1, 2)


def test_spark_replaces_a_run_of_the_local_engine_with_an_empty_one(spark, tmp_path):
    for run_id in ("monday", "tuesday"):
        publish(local_store(tmp_path), make_run(run_id))
    publish(open_store(spark, tmp_path), make_run("monday", ()))
    assert read_run(local_store(tmp_path), "monday") == make_run("monday", ())
    assert read_run(local_store(tmp_path), "tuesday") == make_run("tuesday")


def test_a_catalog_schema_as_destination(spark, schema, tmp_path):
    store = open_store(spark, f"spark_catalog.{schema}")
    publish(store, make_run("monday", ["007", "NA"]))
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(TABLES)
    assert read_run(open_store(spark, schema), None) == make_run("monday", ["007", "NA"])

    store.probe_writable()
    assert DeltaTable(tmp_path / "runs").version() == 1
    with pytest.raises(InputError, match="holds text user ids"):
        check_destination(store, pa.int64())

    for where, rows_left in (("run_key = '0'", 4), ("run_key > '0'", 0)):
        store.replace("allocations", store.read("allocations", "false"), where)
        assert len(local_store(tmp_path).read("allocations", "true")) == rows_left


def test_names_are_told_from_folders(spark, schema, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spark.sql("CREATE TABLE `order`.runs (colour STRING) USING parquet")
    for name in ("order.runs", "`order`.`runs`", "spark_catalog.order.runs"):
        assert is_catalog_name(spark, name)
    for name in ("edges.csv", "edges.txt.gz", "./order.runs", "order", "a b", "s3://a/b"):
        assert not is_catalog_name(spark, name)

    assert open_store(spark, "./order").local_folder == tmp_path / "order"
    assert open_store(spark, "lake").local_folder == tmp_path / "lake"
    with pytest.raises(InputError, match="CREATE SCHEMA"):
        open_store(spark, "main.missing")
    with pytest.raises(InputError, match="`runs` at order holds other data"):
        check_destination(open_store(spark, schema), pa.int64())


def test_checks_through_spark_alone(spark, tmp_path, on_a_cluster):
    def check(name):
        check_destination(open_store(spark, tmp_path / name), pa.int64())

    for file in ("killed/runs/run_key=0a/part-0", "killed/runs/_delta_log/.tmp", "a[1]/runs/mine"):
        (tmp_path / file).parent.mkdir(parents=True)
        (tmp_path / file).write_text("half")
    before = set(tmp_path.rglob("*"))
    check("killed")
    assert set(tmp_path.rglob("*")) == before
    with pytest.raises(InputError, match=r"other data.*mine"):
        check("a[1]")
    with pytest.raises(InputError, match="Cannot write to"):
        check("a[1]/runs/mine/out")
    with pytest.raises(InputError, match="does not share the working directory"):
        open_store(spark, "lake")


def test_an_append_only_table_is_refused_by_the_check(spark, tmp_path):
    publish(local_store(tmp_path), make_run())
    DeltaTable(tmp_path / "runs").alter.set_table_properties({"delta.appendOnly": "true"})
    with pytest.raises(OSError, match=r"(?i)append"):
        open_store(spark, tmp_path).probe_writable(["runs"])


def test_a_failure_keeps_its_root_cause(spark, tmp_path):
    (tmp_path / "a.parquet").write_text("not Parquet, but long enough to be asked")
    with pytest.raises(OSError, match="is not a Parquet file") as failure, spark_errors(OSError):
        spark.read.schema("id long").parquet(str(tmp_path)).collect()
    assert "\tat " not in str(failure.value)


def test_losing_the_race_to_create_a_table_is_a_conflict(spark, tmp_path):
    def let_a_rival_commit(batches):
        write_deltalake(tmp_path / "runs", pa.table({"id": [1]}))
        yield from batches

    rows = spark.range(1, numPartitions=1).mapInArrow(let_a_rival_commit, "id long")
    with pytest.raises(WriteConflict), spark_errors(OSError):
        rows.write.format("delta").mode("overwrite").save(str(tmp_path / "runs"))


def test_errors_hold_no_credentials(spark):
    store = open_store(spark, "nowhere://lake/hunter2", {"fs.nowhere.secret": "hunter2"})
    with pytest.raises(InputError, match="nowhere") as refusal:
        check_destination(store, pa.int64())
    assert "hunter2" not in str(refusal.value)
    assert "\tat " not in str(refusal.value)


@pytest.mark.parametrize("place", ["folder", "catalog"])
def test_a_table_is_overwritten_or_gains_columns(spark, schema, tmp_path, place, monkeypatch):
    store = open_store(spark, tmp_path if place == "folder" else schema)
    check_added_columns(store)
    assert DeltaTable(tmp_path / "runs").version() == (1 if place == "folder" else 2)
    if place == "folder":  # as a large table is written
        monkeypatch.setattr(shipping, "DIRECT_BYTES", 0)
        monkeypatch.setattr(shipping, "SLICE_BYTES", 1)
    check_overwrite(store)
    assert DeltaTable(tmp_path / "edges").version() == 2
    assert local_store(tmp_path).schema("edges").field("p").metadata == {b"topics": b'["tea", "7"]'}
