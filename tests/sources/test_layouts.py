"""Only the live rows of a table are read, wherever they lie and whatever holds them."""

import gzip

import networkx as nx
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from socialads_spark.sources import limits
from tests.support.doc_examples import fenced_blocks
from tests.support.layouts import EMPTY_RESULTS, LAYOUTS, REFUSED, STALE, write
from tests.support.stars import ADS, BEST, BIG, EDGES, changed, pairs, refusal, run, saved


def assert_best(result):
    assert pairs(result.allocations) == BEST
    assert (result.run["users"], result.run["revenue"], result.run["warnings"]) == (7, 10, [])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(layout, tmp_path):
    assert_best(run(LAYOUTS[layout](tmp_path / "edges")))


@pytest.mark.parametrize(("files", "path", "words"), REFUSED.values(), ids=REFUSED)
def test_refused_layouts(files, path, words, tmp_path):
    assert words in refusal(write(tmp_path, files) / path)


@pytest.mark.parametrize("files", EMPTY_RESULTS.values(), ids=EMPTY_RESULTS)
def test_an_empty_result_is_the_first_days_log(files, tmp_path):
    log = write(tmp_path, files)
    assert_best(run(shown=log, engaged=log, users=log, clicks=log, where="engaged:kind = 'click'"))
    assert "edges: the table is empty" in refusal(log)
    assert "ads: " in refusal(EDGES, log)


def test_an_empty_file_that_is_no_part_is_refused(tmp_path):
    assert "engaged: " in refusal(engaged=write(tmp_path, {"download.csv": ""}))


def test_a_streams_folder_needs_spark(tmp_path):
    write(tmp_path, {"_spark_metadata/0": "v1", "part-0.parquet": STALE})
    assert "Spark streaming" in refusal(tmp_path)


def test_what_a_delta_table_lacks(tmp_path):
    write_deltalake(tmp_path / "t", changed(EDGES, day=[1] * 5), partition_by="day")
    assert "no partition {'day': '2'}" in refusal(tmp_path / "t/day=2")
    assert "no column `hour`" in refusal(tmp_path / "t/hour=2")
    assert "no version 3. The latest is 0" in refusal(tmp_path / "t@v3")


def test_a_name_that_exists_is_no_pattern(tmp_path):
    write(tmp_path, {"e[1]@v2": EDGES, "e1@v2": STALE})
    assert_best(run(tmp_path / "e[1]@v2"))


def test_a_pattern_across_folders_and_on_s3(s3, tmp_path):
    for key, rows in {"x/y/a.pq": EDGES[:3], "b.pq": EDGES[3:], "x/old": STALE}.items():
        s3.put(f"in/{key}", saved(rows, tmp_path / "file").read_bytes())
    assert_best(run(f"{s3.uri}/in/**/*.pq"))


def test_python_objects(tmp_path):
    for rows in (EDGES, STALE):
        write_deltalake(tmp_path, rows, mode="overwrite")
    graph = nx.DiGraph((row["src"], row["dst"], {"weight": 1.0}) for row in EDGES.to_pylist())
    for edges in (EDGES.to_pydict(), EDGES.to_pylist(), DeltaTable(tmp_path, version=0), graph):
        assert_best(run(edges, ADS.to_pydict()))


def test_an_undirected_graph_and_its_lone_users():
    graph = nx.Graph([(1, 2), (3, 2)])
    graph.add_node(4)
    graph.nodes[3]["attention"] = 1
    result = run(graph, ADS[:1], probability=1, attention=0)
    assert pairs(result.allocations) == [(BIG, 3)]
    assert (result.run["users"], result.run["revenue"]) == (4, 3)


@pytest.mark.parametrize("file", ["edges.csv", "edges.parquet"])
@pytest.mark.parametrize(
    ("types", "reached"),
    [
        (["Undirected"] * 3, 4),
        (["Undirected", "Directed", None], 2),
        (["friend"] * 3, 1),
        ([1] * 3, 1),
    ],
)
def test_a_type_column_is_obeyed(file, types, reached, tmp_path):
    edges = pa.table({"Source": [2, 3, 4], "Target": [1, 1, 1], "Type": types})
    users = {"user_id": [1], "attention": [1]}
    result = run(saved(edges, tmp_path / file), ADS[:1], users=users, attention=0, probability=1)
    assert result.run["revenue"] == reached


@pytest.mark.parametrize("label", ["Total", "Grand total", None, " --"])
def test_totals_in_a_typed_table(label, tmp_path):
    total = pa.table({"ad_id": pa.array([label], "string"), "budget": [10.0], "cpe": [3.0]})
    assert_best(run(ads=saved(pa.concat_tables([total, ADS]), tmp_path / "ads.parquet")))


def test_the_documented_remedy_for_too_much_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(limits, "total_memory", lambda: 0)
    plain = saved(EDGES, tmp_path / "edges.csv")
    (tmp_path / "edges.csv.gz").write_bytes(gzip.compress(plain.read_bytes()))
    assert "docs/files.md" in refusal("edges.csv.gz")
    exec(*fenced_blocks("docs/files.md", "python"), {})
    assert_best(run("edges"))
