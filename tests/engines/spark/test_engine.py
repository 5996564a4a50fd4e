"""The Spark engine in a caller's classic session, held to the local engine."""

import functools
import tempfile

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from deltalake import write_deltalake

from socialads_spark import InputError, allocate, evaluate, pipeline
from socialads_spark.diffusion import branching
from socialads_spark.engines.choice import start_engine
from socialads_spark.engines.spark import engine as spark_engine
from socialads_spark.engines.spark import worker as spark_worker
from socialads_spark.engines.spark.dialect import collect_arrow, create_frame
from socialads_spark.engines.spark.engine import PARTITION_BYTES, SparkEngine
from socialads_spark.planning import sweeps
from socialads_spark.progress import Progress
from socialads_spark.settings import Settings
from tests.support.small_campaign import ADS, QUICK, USERS, edges, on_local, rows, write_tables

on_spark = functools.partial(allocate, engine="spark", **QUICK)


@pytest.fixture
def assert_same(spark):
    from chispa import assert_df_equality

    def check(result, local):
        assert (result.run["engine"], local.run["engine"]) == ("spark", "local")
        assert len(local.allocations) > 0
        for table in ("allocations", "ad_results"):
            expected = create_frame(spark, getattr(local, table))
            assert_df_equality(getattr(result, table).drop("run_id"), expected.drop("run_id"))

    return check


def with_column(table, name, values):
    return table.set_column(table.column_names.index(name), name, pa.array(values))


@pytest.mark.parametrize(("partitions", "cores"), [(1, 1), (5, 3)])
def test_partitions_and_row_order_change_nothing(spark, assert_same, partitions, cores):
    shuffled = edges().take(np.random.default_rng(partitions).permutation(len(edges())))
    frame = create_frame(spark, shuffled).repartition(partitions)
    assert_same(on_spark(frame, create_frame(spark, ADS), cores=cores), on_local())


def test_parquet_folders_keep_their_ad_ids_as_typed(assert_same, tmp_path):
    result = on_spark(**write_tables(tmp_path))
    assert_same(result, on_local())
    assert [ad["ad_id"] for ad in rows(result.ad_results)] == ["007", "08"]


def test_executors_share_a_sweep_of_many_blocks(spark, monkeypatch):
    for module in (branching, sweeps):
        monkeypatch.setattr(module, "BLOCK_EDGES", len(edges()) // 10)
    monkeypatch.setattr(sweeps, "_sweep_whole", None)  # no sweep may run whole on the driver
    shared = edges().drop_columns("ad_id")
    result = on_spark(shared, ADS[:1], objective="risk", cores=3)
    local = on_local(shared, ADS[:1], objective="risk", cores=2)
    # Only the seeds: the executors' own control variates keep the real size of a block.
    seeds = [[row["user_id"] for row in rows(each.allocations)] for each in (result, local)]
    assert seeds[0] == seeds[1] != []


def test_csv_files(assert_same, tmp_path):
    files = tmp_path / "edges.csv", tmp_path / "ads.csv"
    for table, file in zip((edges(), ADS), files, strict=True):
        pyarrow.csv.write_csv(table, file)
    assert_same(on_spark(*files), on_local(*files))


def test_a_delta_source_is_read_at_the_version_that_the_run_names(
    assert_same, tmp_path, monkeypatch
):
    write_deltalake(tmp_path, edges()[:5])
    write_deltalake(tmp_path, edges(), mode="overwrite")
    stage = spark_engine.SparkEngine._stage

    def change_and_then_read(*arguments):
        write_deltalake(tmp_path, edges()[:9], mode="overwrite")
        return stage(*arguments)

    monkeypatch.setattr(spark_engine.SparkEngine, "_stage", change_and_then_read)
    result = on_spark(tmp_path, ADS)
    assert result.run["inputs"]["edges"]["delta_version"] == 1
    assert_same(result, on_local())


def test_text_ids_topics_users_and_clicks(spark, assert_same):
    own = edges().to_pydict()
    names = {end: [f"é{user:04}" for user in own[end]] for end in ("src", "dst")}
    tables = (
        pa.table(names | {"p": [[p, 0.2 - p / 2] for p in own["p"]]}),
        ADS.append_column("topics", pa.array([[1.0, 0.0], [0.3, 0.7]])),
        pa.table({"user_id": ["é0001", "007"], "attention": [0, 2]}),
        pa.table({"ad_id": ["007"], "user_id": ["é0002"], "ctr": [0.5]}),
    )
    assert_same(on_spark(*map(functools.partial(create_frame, spark), tables)), on_local(*tables))


def test_evaluate(spark, assert_same):
    given = pa.table({"ad_id": ["007", "007", "08"], "user_id": [1, 2, 2]})
    result = evaluate(*map(functools.partial(create_frame, spark), (edges(), ADS, given)), **QUICK)
    local = evaluate(edges(), ADS, given, engine="local", **QUICK)
    assert_same(result, local)
    assert result.run["broken_limits"] == local.run["broken_limits"] != []


BAD_EDGES = {
    "chance over 1": with_column(edges()[:3], "p", [0.1, 1.5, 0.2]),
    "null user": with_column(edges()[:3], "src", [1, None, 2]),
    "null ad": with_column(edges()[:3], "ad_id", ["007", None, "08"]),
    "unknown ad": with_column(edges()[:3], "ad_id", ["007", "7", "08"]),
    "ids of no usable type": with_column(edges()[:2], "dst", [True, False]),
    "missing column": edges().drop_columns("dst"),
    "no rows": edges()[:0],
}


@pytest.mark.parametrize("bad", BAD_EDGES.values(), ids=BAD_EDGES)
def test_bad_input_gets_the_local_engines_message_and_leaves_no_files(spark, bad, tmp_path):
    with pytest.raises(InputError) as local:
        on_local(bad, ADS)
    with pytest.raises(InputError) as error:
        on_spark(create_frame(spark, bad).coalesce(1), ADS, staging=tmp_path)
    assert str(error.value) == str(local.value)
    assert not list(tmp_path.iterdir())


def test_a_dataframe_is_refused_by_the_local_engine(spark):
    with pytest.raises(InputError, match="edges: a Spark DataFrame needs the engine spark"):
        on_local(spark.range(1), ADS)


def test_an_old_spark_is_refused(spark, monkeypatch):
    monkeypatch.setattr(type(spark), "version", property(lambda _: "3.4.3"))
    with pytest.raises(InputError, match=r"Spark 3\.4\.3 is too old.*3\.5 or later"):
        on_spark(spark.range(1), ADS)


@pytest.mark.parametrize("given", [True, False], ids=["--staging", "temporary folder"])
def test_staged_files_are_removed(spark, given, tmp_path, monkeypatch):
    class Watching(Progress):
        def stage(self, name):
            staged.update(tmp_path.glob("socialads-*/*.arrow"))
            return super().stage(name)

    staged = set()
    if not given:
        monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    settings = Settings(engine="spark", staging=tmp_path if given else None, **QUICK)
    pipeline.allocate({"edges": edges(), "ads": ADS}, settings, Watching())
    assert staged
    assert not list(tmp_path.glob("socialads-*"))


@pytest.mark.parametrize(
    ("on_executor", "on_driver", "message"),
    [
        (OSError, RuntimeError, r"OSError: with [1-9]\d* files staged"),
        (MemoryError, RuntimeError, r"(?s)MemoryError.*Raise spark\.executor\.memoryOverhead"),
        (ModuleNotFoundError, InputError, "The executors' Python needs socialads-spark"),
        (FileNotFoundError, InputError, "--staging: the executors cannot reach"),
    ],
    ids=["any error", "no memory", "no package", "no shared folder"],
)
def test_a_failure_on_executors_is_explained_and_leaves_no_files(
    spark, tmp_path, monkeypatch, on_executor, on_driver, message
):
    def fail(groups, numbers):
        raise on_executor(f"with {len(list(tmp_path.rglob('*.arrow')))} files staged")

    monkeypatch.setattr(spark_worker, "run_groups", fail)
    with pytest.raises(on_driver, match=message):
        on_spark(edges(), ADS, staging=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("is_new", [True, False])
def test_only_a_new_session_tries_out_deltas_writer_and_leaves_nothing(spark, is_new, tmp_path):
    engine = SparkEngine(Settings(engine="spark", staging=tmp_path), spark, is_new)
    engine.expect_writes()
    engine.threads.shutdown()
    assert len(list(tmp_path.glob("*/scratch/_delta_log/*.json"))) == is_new
    engine.close()
    assert not list(tmp_path.iterdir())


def test_an_outcome_larger_than_a_row_comes_back_whole(spark):
    sizes = [3 * spark_worker.PIECE_BYTES // 16, 0, 5]
    tasks = [functools.partial(np.arange, size) for size in sizes]
    for task in tasks:
        task.result_bytes = 0
    engine = start_engine(Settings(engine="spark", cores=2), {})
    try:
        for outcome, size in zip(engine.run(tasks), sizes, strict=True):
            np.testing.assert_array_equal(outcome, np.arange(size))
    finally:
        engine.close()


def test_outcomes_too_large_for_one_executors_heap_are_spread_out_and_come_back_whole(spark):
    size = 3 * spark_worker.PIECE_BYTES // 8
    tasks = [functools.partial(np.arange, first, first + size) for first in (0, 7)]
    for task in tasks:
        task.result_bytes = 3 * PARTITION_BYTES
    engine = start_engine(Settings(engine="spark", cores=2), {})
    try:
        for outcome, task in zip(engine.run(tasks), tasks, strict=True):
            np.testing.assert_array_equal(outcome, task())
    finally:
        engine.close()


def test_a_large_table_becomes_a_dataframe_with_its_ids_exact(spark):
    ids = 2**62 + np.arange(2_500_000)  # Spark 3.5 is sent several pieces
    frame = create_frame(spark, pa.table({"id": ids}))
    np.testing.assert_array_equal(np.sort(collect_arrow(frame)["id"].to_numpy()), ids)


@pytest.mark.parametrize("has_attention", [True, False])
def test_a_graphframes_vertices_are_the_users(spark, assert_same, has_attention):
    from graphframes import GraphFrame

    ids = range(USERS + 3)  # the last three have no edges
    own = [(0, 1, None)[user % 3] if has_attention else None for user in ids]
    vertices = spark.createDataFrame(list(zip(ids, own, strict=True)), "id long, attention int")
    graph = GraphFrame(
        vertices if has_attention else vertices.drop("attention"), create_frame(spark, edges())
    )
    users = pa.table({"user_id": ids, "attention": [2 if n is None else n for n in own]})
    result = on_spark(graph, ADS, attention=2)
    assert_same(result, on_local(edges(), ADS, users, attention=2))
    assert result.run["users"] == len(ids)
    with pytest.raises(InputError, match="vertices are the users"):
        on_spark(graph, ADS, users)


def test_pagerank_prefers_who_influences_the_influential(spark):
    # User 0 has one follower, on whom all others depend. Degree would choose user 1.
    chain = pa.table({"src": [0, 1, 1, 1, 1], "dst": [1, 2, 3, 4, 5], "p": [1.0] * 5})
    spark.catalog.clearCache()
    result = on_spark(chain, ADS[:1], algorithm="pagerank", max_seeds=1)
    assert [seed["user_id"] for seed in rows(result.allocations)] == [0]
    assert spark._jsparkSession.sharedState().cacheManager().isEmpty()


def test_a_failure_in_pagerank_keeps_its_cause(spark, monkeypatch):
    def fail(graphs, batches):
        raise MemoryError

    monkeypatch.setattr(spark_worker, "follow_edges", fail)
    with pytest.raises(RuntimeError, match=r"Raise spark\.executor\.memoryOverhead"):
        on_spark(edges(), ADS, algorithm="pagerank")
    spark.catalog.clearCache()


def test_compare_adds_pagerank_to_the_local_engines_rows(spark):
    def compare(engine):
        settings = Settings(engine=engine, **QUICK)
        found = pipeline.compare({"edges": edges(), "ads": ADS}, settings, Progress())
        return {row["algorithm"]: row | {"seconds": None} for row in found}

    found = compare("spark")
    assert found.pop("pagerank")["revenue"] > 0
    assert found == compare("local")
