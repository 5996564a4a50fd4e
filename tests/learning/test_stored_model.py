"""The model as it is stored, reported and allocated from, on both engines."""

import shlex

import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

from socialads_spark import InputError, allocate, learn
from tests.support.command import socialads, stored
from tests.support.doc_examples import fenced_blocks
from tests.support.logs import action_table, by_edge, edge_table, known_history
from tests.support.notebooks import run_notebook

CHANCES, ROWS = known_history(items=300)
EDGES, ACTIONS = edge_table(CHANCES), action_table(ROWS)
WITH_TOPICS = action_table([(*row, ["<b>news</b>", "sport"][row[1] % 2]) for row in ROWS])


def report(out, *flags):
    return socialads("report", f"--out={out}", f"--html={out}/page.html", "--json", *flags).json


def test_the_command_stores_its_summary_with_the_edges_in_one_commit(tmp_path):
    pq.write_table(EDGES, tmp_path / "graph.parquet")
    pq.write_table(ACTIONS, tmp_path / "log.parquet")
    tables = [f"--edges={tmp_path}/graph.parquet", f"--actions={tmp_path}/log.parquet"]
    out = tmp_path / "model"
    for version, (window, seconds) in enumerate({"36h": 129_600, "2 days": 172_800}.items()):
        printed = socialads("learn", *tables, f"--out={out}", "--window", window, "--json").json
        assert printed["model"]["window_seconds"] == seconds
        assert report(out) == printed
        assert DeltaTable(out / "edges").version() == version
    assert stored(out, "edges").column_names == ["src", "dst", "p"]
    assert by_edge(stored(out, "edges")) == by_edge(learn(EDGES, ACTIONS, window="2d").edges)
    assert "Weighted cascade" in socialads("learn", *tables, f"--out={out}").out


def test_the_report_draws_the_latest_of_a_model_and_a_run(tmp_path):
    model = learn(EDGES, WITH_TOPICS, out=tmp_path, run_id="learnt")
    assert "&lt;b&gt;news" in (report(tmp_path) and (tmp_path / "page.html").read_text("utf-8"))
    ads = EDGES.from_pylist([{"ad_id": "a", "budget": 20, "cpe": 1, "topics": [0.5, 0.5]}])
    result = allocate(model.edges, ads, out=tmp_path, run_id="planned", precision=0.05)
    assert result.run["revenue"] == pytest.approx(20, rel=0.2)
    assert report(tmp_path)["run"]["run_id"] == "planned"
    assert report(tmp_path, "--run-id=learnt")["model"]["run_id"] == "learnt"


@pytest.mark.parametrize("is_delta", [False, True])
def test_a_users_own_edges_are_never_replaced(tmp_path, is_delta):
    if is_delta:
        write_deltalake(tmp_path / "edges", EDGES)
    else:
        pq.write_to_dataset(EDGES, tmp_path / "edges")
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(InputError, match=r"`edges` at .* holds other data"):
        learn(tmp_path / "edges", ACTIONS, out=tmp_path)
    assert sorted(tmp_path.rglob("*")) == before


def test_a_first_write_that_died_before_its_commit_is_mended(tmp_path):
    model = learn(EDGES, ACTIONS, out=tmp_path)
    (tmp_path / "edges/_delta_log" / f"{0:020}.json").unlink()
    model.write(tmp_path)
    assert len(stored(tmp_path, "edges")) == len(EDGES)


@pytest.mark.slow
def test_the_examples_in_the_docs_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in fenced_blocks("docs/learning.md", "bash")[0].replace("\\\n", "").splitlines():
        finished = socialads(*shlex.split(line.removeprefix("socialads ")))
        assert finished.code == 0, finished.err
    assert "Calibration" in (tmp_path / "model.html").read_text("utf-8")
    assert len(stored("model", "edges")["p"][0]) == 4


def test_the_notebook_learns_and_saves(spark, tmp_path):
    pq.write_table(EDGES, tmp_path / "graph.parquet")
    pq.write_table(ACTIONS[:20], tmp_path / "log.parquet")
    tables = {"edges": f"{tmp_path}/graph.parquet", "actions": f"{tmp_path}/log.parquet"}
    model, edges = run_notebook("learn.py", spark, **tables, out=f"{tmp_path}/model")
    assert "too thin" in model._repr_html_()
    assert by_edge(edges).items() <= by_edge(stored(tmp_path / "model", "edges")).items()
    assert len(edges) > 0
