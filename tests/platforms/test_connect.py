"""What Databricks users do, through a real Spark Connect server."""

import functools
import json
import os
import subprocess
import sys
import zlib
from contextlib import closing
from importlib.metadata import entry_points, version
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow.fs import LocalFileSystem

from socialads_spark import InputError, Result, allocate, demo_tables, evaluate, learn, review
from socialads_spark.engines.choice import start_engine
from socialads_spark.engines.spark import worker as spark_worker
from socialads_spark.engines.spark.dialect import collect_arrow, create_frame
from socialads_spark.settings import Settings
from socialads_spark.sources.columns.schemas import EDGES as SCHEMA
from socialads_spark.storage.locations import Location
from tests.support.bundle import wheel_task
from tests.support.command import COMMAND, socialads
from tests.support.doc_examples import fenced_blocks
from tests.support.layouts import EDGES, LAYOUTS, write
from tests.support.logs import action_table, by_edge, edge_table, known_history
from tests.support.markets import ad, ads_of, column, day, events, loners, noon, wave
from tests.support.notebooks import run_notebook
from tests.support.opened import opened
from tests.support.small_campaign import ADS, QUICK, edges, on_local, rows, write_tables
from tests.support.spark_servers import connect_server

pytestmark = pytest.mark.spark

EDGES_TABLE, ADS_TABLE = "social_ads.edges", "social_ads.ads"
on_connect = functools.partial(allocate, **QUICK)


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with connect_server(tmp_path_factory.mktemp("connect")) as url:
        yield url


@pytest.fixture(scope="module")
def session(url):
    from pyspark.sql.connect.session import SparkSession

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_CONNECT_MODE_ENABLED", "1")  # the suite has a classic session as well
        patch.setenv("no_grpc_proxy", "127.0.0.1")
        spark = SparkSession.builder.remote(url).getOrCreate()
        spark.sql("CREATE SCHEMA social_ads")
        create_frame(spark, edges()).coalesce(1).write.format("delta").saveAsTable(EDGES_TABLE)
        create_frame(spark, ADS).coalesce(1).write.format("parquet").saveAsTable(ADS_TABLE)
        yield spark
        spark.stop()


@pytest.fixture(autouse=True)
def as_on_serverless(session, monkeypatch):
    """Connect has no sparkContext or RDD. Serverless also refuses caching and most settings."""

    def refuse(*arguments, **keywords):
        pytest.fail("serverless would refuse this")

    for method in ("cache", "persist", "checkpoint", "localCheckpoint"):
        monkeypatch.setattr(type(session.range(1)), method, refuse, raising=False)
    for method in ("set", "unset"):
        monkeypatch.setattr(type(session.conf), method, refuse)
    before = set(session.sql("SET").collect())
    yield
    changed = {key for key, _ in set(session.sql("SET").collect()) ^ before}
    assert changed <= {"spark.databricks.delta.lastCommitVersionInSession"}  # Delta's own note


def bundle_task(staging, **changed):
    """The entry point of the bundle's wheel task, and the arguments that Databricks gives it."""
    wheel, arguments = wheel_task("allocate", "allocate", {"staging": staging}, **changed)
    (entry,) = entry_points(name=wheel["entry_point"])
    assert entry.dist.name.replace("-", "_") == wheel["package_name"]
    return entry.load(), [wheel["entry_point"], *arguments]


def test_the_bundles_task_reads_and_writes_catalog_tables(session, tmp_path, monkeypatch):
    task, arguments = bundle_task(tmp_path, precision=QUICK["precision"], cores=2)
    monkeypatch.setattr(sys, "argv", arguments)
    task()
    of_run = "SELECT * FROM social_ads.{} WHERE run_id = '2026-12-21'".format
    written = session.sql(of_run("allocations")).drop("attempt")
    assert rows(written) == rows(on_local().allocations) != []
    inputs = json.loads(session.sql(of_run("runs")).first()["inputs"])
    assert (inputs["edges"]["source"], inputs["edges"]["delta_version"]) == (EDGES_TABLE, 0)
    assert not list(tmp_path.iterdir())


def test_the_bundles_task_raises_on_failure(tmp_path, monkeypatch):
    task, arguments = bundle_task(tmp_path, edges=ADS_TABLE)
    monkeypatch.setattr(sys, "argv", arguments)
    with pytest.raises(InputError, match="edges: column `src` is missing"):
        task()


def test_learn_replaces_its_catalog_table_and_report_reads_it(session, tmp_path):
    chances, log = known_history(items=40)
    graph, actions = edge_table(chances), action_table([(*row, "ab"[row[1] % 2]) for row in log])
    pq.write_table(graph, tmp_path / "graph.parquet")
    pq.write_table(actions, tmp_path / "log.parquet")
    session.sql("CREATE SCHEMA model")
    for window in ("2d", "1d"):
        tables = f"--edges={tmp_path}/graph.parquet", f"--actions={tmp_path}/log.parquet"
        flags = f"--window={window}", f"--staging={tmp_path}", "--cores=2", "--json"
        assert socialads("learn", *tables, "--out=model", *flags).json["model"]["engine"] == "spark"
    local = learn(graph, actions, window="1d", engine="local")
    assert by_edge(collect_arrow(session.table("model.edges"))) == by_edge(local.edges)
    report = socialads("report", "--out=model", f"--html={tmp_path}/model.html", "--json")
    assert report.json["model"]["backtest"] == local.summary["backtest"]

    ads = ADS.append_column("topic", [["b", "a"]])
    result = on_connect("model.edges", ads, staging=tmp_path)
    assert rows(result.allocations) == rows(on_local(local.edges, ads).allocations) != []


def test_evaluate_and_compare(tmp_path):
    tables, seeds = write_tables(tmp_path), on_local().allocations
    pq.write_table(seeds, tmp_path / "seeds.parquet")
    flags = [f"--{name}={value}" for name, value in (tables | QUICK).items()]
    scored = socialads("evaluate", *flags, f"--allocation={tmp_path}/seeds.parquet", "--json").json
    local = evaluate(**tables, allocation=seeds, engine="local", **QUICK)
    assert (scored["run"]["engine"], scored["run"]["regret"]) == ("spark", local.run["regret"])

    def regrets(engine):
        compared = socialads("compare", *flags, f"--engine={engine}", "--json").json
        return {row["algorithm"]: row["regret"] for row in compared["algorithms"]}

    assert regrets("spark") == regrets("local")  # this server has no jar for pagerank


def test_the_documented_example(tmp_path):
    names = {"staging": tmp_path}
    exec(fenced_blocks("docs/databricks.md", "python")[0], names)
    assert rows(names["result"].allocations) == rows(on_local().allocations)


def test_files_without_staging(tmp_path):
    tables = write_tables(tmp_path)
    (tmp_path / "ads.csv").write_text("ad_id,budget,cpe\n007,30,1\n08,50,2\n")
    expected = rows(on_local().allocations)
    for ads in (tables["ads"], tmp_path / "ads.csv"):  # the second run sends the same graphs again
        result = on_connect(tables["edges"], ads)
        assert result.run["engine"] == "spark"
        assert rows(result.allocations) == expected


def test_the_old_rows_of_closed_and_unlisted_ads_never_reach_the_client(session, tmp_path):
    ads, old = (ad("live", 30, -2, 1), ad("closed", 900, -60, -50)), range(1000)
    logs = [
        events("live", range(9), noon(-1)),
        *(events(n, old, noon(-55)) for n in ("closed", "gone")),
    ]
    log = pa.concat_tables(logs)
    review(
        loners(1000),
        ads_of(*ads),
        shown=log,
        engaged=log,
        now=day(-3),
        out=tmp_path,
        engine="local",
    )
    settings = {"earlier": tmp_path, "attention_window": "30d", "cores": 2}
    local = wave(1000, *ads, shown=log, engaged=log, **settings)
    frame = create_frame(session, log)
    remote = wave(1000, *ads, shown=frame, engaged=frame, **settings, engine="spark")
    assert rows(remote.ad_results) == rows(local.ad_results)
    assert column(local, "spent") == {"closed": 1000, "live": 9}
    assert all(remote.run["inputs"][name]["rows"] < 30 for name in ("shown", "engaged"))


def test_a_graph_too_large_for_the_driver_asks_for_staging(monkeypatch):
    monkeypatch.setattr("socialads_spark.engines.spark.engine.MOST_UNSTAGED_BYTES", 100)
    with pytest.raises(InputError, match=r"too large to pass through the driver\. Give --staging"):
        on_connect(edges(), ADS)


def test_tasks_that_outweigh_a_message_reach_the_executors(tmp_path):
    noise = np.random.default_rng(0).bytes(70 << 20)  # which no compression of the plan shrinks
    tasks = [functools.partial(zlib.crc32, part) for part in (noise, noise[::-1])]
    for task in tasks:
        task.result_bytes = 0
    with closing(start_engine(Settings(engine="spark", staging=tmp_path), {})) as engine:
        assert list(engine.run(tasks)) == [task() for task in tasks]


def test_commit_marks_at_a_uri_are_obeyed_or_the_folder_is_refused(tmp_path, monkeypatch):
    def read(folder):
        return sorted(tuple(row.values()) for row in opened(folder.as_uri(), SCHEMA, "spark")[1])

    def no_access(location):
        if location.scheme:
            raise OSError("access denied")
        return LocalFileSystem(), location.path

    marked, vacuumed = LAYOUTS["databricks_writes"](tmp_path / "a"), tmp_path / "b"
    write(vacuumed, {"part-0-tid-7-a.parquet": EDGES})
    wanted = sorted(tuple(row.values()) for row in opened(EDGES, SCHEMA, "local")[1])
    as_if_remote = property(lambda location: None if location.scheme else Path(location.path))
    monkeypatch.setattr(Location, "local_path", as_if_remote)
    assert read(marked) == wanted
    monkeypatch.setattr(Location, "filesystem", no_access)
    assert read(vacuumed) == wanted
    with pytest.raises(InputError, match=r"commit marks.*access denied.*--storage-options"):
        read(marked)


def test_a_missing_source_is_bad_input(tmp_path):
    with pytest.raises(InputError, match=r"(?s)^edges: .*nothing"):
        on_connect(tmp_path / "nothing", ADS)


def test_bad_rows_are_shown_by_the_client_only_wheel(url, tmp_path):
    """It lacks SparkFiles and much else. Before Spark 4 there is no such wheel."""
    major, minor, *_ = version("pyspark").split(".")
    if major != "3":
        wheel = f"pyspark-client=={major}.{minor}.*"  # it can trail pyspark by a patch release
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-compile"]
        subprocess.run([*pip, "--target", tmp_path, wheel], check=True)
    bad = edges()[:1].set_column(0, "ad_id", pa.array([None], pa.string()))
    pq.write_table(bad, tmp_path / "edges.parquet")
    pq.write_table(ADS, tmp_path / "ads.parquet")
    flags = [f"--{name}={tmp_path / name}.parquet" for name in ("edges", "ads")]
    done = subprocess.run(
        [*COMMAND, "allocate", *flags, f"--out={tmp_path}/lake"],
        env=os.environ | {"PYTHONPATH": str(tmp_path), "SPARK_REMOTE": url},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2, done.stderr
    assert "`ad_id` is null in 1 row" in done.stderr and f"src={bad['src'][0]}" in done.stderr


def test_an_empty_allocation_keeps_its_columns(session):
    result = on_connect(create_frame(session, edges()), ADS, max_seeds=0)
    assert result.allocations.count() == 0
    assert dict(result.allocations.dtypes)["user_id"] == "bigint"


def test_tasks_that_fail_after_their_work_and_are_retried_change_nothing(tmp_path, monkeypatch):
    def fail_the_first_try(groups, batches):
        from pyspark import TaskContext

        from socialads_spark.engines.spark import worker as spark_worker

        yield from spark_worker.run_rows(groups, batches)
        for kind in ("_build_whole", "_draw"):
            if kind.encode() in groups[0][1] and TaskContext.get().attemptNumber() == 0:
                (tmp_path / kind).touch()
                raise OSError("the first try fails")

    monkeypatch.setattr(spark_worker, "run_rows", fail_the_first_try)
    result = on_connect(edges(), ADS, staging=tmp_path, cores=1)
    assert {path.name for path in tmp_path.iterdir()} == {"_build_whole", "_draw"}
    local = on_local()
    assert rows(result.allocations) == rows(local.allocations)
    assert rows(result.ad_results) == rows(local.ad_results)


def test_pagerank_without_its_jar_says_what_it_needs(tmp_path):
    with pytest.raises(InputError, match=r"io\.graphframes:graphframes-spark[34]"):
        on_connect(edges(), ADS, algorithm="pagerank", staging=tmp_path)


def test_the_quick_start_notebook(session, tmp_path):
    widgets = {"precision": "0.05", "staging": str(tmp_path), "out": "social_ads"}
    result, seeds, runs = run_notebook("quick_start.py", session, **widgets)
    assert isinstance(result, Result) and "sourdough-kit" in result._repr_html_()
    assert rows(seeds) == rows(on_local(*demo_tables().values()).allocations)
    assert {run["run_id"]: run["seeds"] for run in runs.to_pylist()}["quick-start"] == len(seeds)


def test_the_what_if_notebook(session, tmp_path):
    widgets = {"attention": "1", "max_seeds": "2, 40", "precision": "0.05"}
    totals, lines, bars = run_notebook(
        "what_if.py", session, edges=EDGES_TABLE, ads=ADS_TABLE, staging=str(tmp_path), **widgets
    )
    regrets = [on_local(max_seeds=most).run["regret"] for most in (2, 40)]
    assert list(totals["regret"]) == pytest.approx(regrets)
    assert list(lines.data[0].y) == pytest.approx(regrets)
    assert {bar.name for bar in bars.data} == {"007", "08"}


def test_the_market_notebook(session, tmp_path):
    widgets = {"days": "2", "plays": "2", "staging": str(tmp_path)}
    _, played, today, reviewed = run_notebook("market.py", session, **widgets)
    assert [ad["impressions"] > 0 for ad in reviewed["ads"]].count(True) == 2
    assert [row["planner"] for row in played["planners"]] == [
        "socialads",
        "followers",
        "first come",
    ]
    assert all(row["ads"][1]["billed"] > 150 for row in played["planners"])  # the flash sale
    assert (
        list(today.seeds > 0) == list(today.status != "not started") == [True, True, False, False]
    )


def test_the_pacing_notebook(session, tmp_path):
    widgets = {"waves": "3", "precision": "0.05", "staging": str(tmp_path)}
    lines, learnt = run_notebook("pacing.py", session, **widgets)
    nothing, early, _, last = np.array([line.y for line in lines.data]).T
    assert not nothing.any() and early.mean() < last.mean()
    assert np.abs(last - 1).mean() < 0.15
    assert list(learnt.chance_factor) == pytest.approx([0.8] * 4, abs=0.2)
