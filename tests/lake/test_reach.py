"""A destination keeps the reach of a large graph, and uses it for those edges alone."""

import shutil

import numpy as np
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from socialads_spark import allocate
from socialads_spark.engines.local.store import read_delta
from socialads_spark.network import reach
from socialads_spark.storage.locations import Location
from tests.support.markets import ad, ads_of, day, events
from tests.support.small_campaign import rows

USERS, FOLLOWERS = 3_000, 34  # 102,000 edges


def edges_of(hubs, followers=FOLLOWERS):
    """The same ties whoever the hubs are, who alone are likely to pass a post on."""
    src = np.repeat(np.arange(USERS), followers)
    dst = (src + 7 * np.tile(np.arange(1, followers + 1), USERS)) % USERS
    return pa.table({"src": src, "dst": dst, "p": np.where(np.isin(src, hubs), 0.5, 0.001)})


def plan(edges, on, engine="local", **places):
    logs = dict.fromkeys(("shown", "engaged"), events("a", [], None))
    ads = ads_of(ad(f"day {on}", 500, on, on, ctr=0.5))
    settings = {"now": day(on), "max_seeds_per_wave": 3, "engine": engine, "cores": 2}
    result = allocate(edges, ads, run_id=str(on), **logs, **settings, **places)
    return rows(result.allocations), rows(result.ad_results)


def kept(out):
    return read_delta(Location.parse(out / "graph_reach"))[0].to_pydict()


def seeds_of(planned):
    return {row["user_id"] for row in planned[0]}


@pytest.fixture(params=["local", pytest.param("spark", marks=pytest.mark.spark)])
def engine(request):
    if request.param == "spark":
        request.getfixturevalue("spark")
    return request.param


def test_the_next_day_plans_the_same_without_a_sweep_unless_the_edges_differ(
    engine, tmp_path, monkeypatch
):
    edges, out = edges_of([5, 1000, 2000]), tmp_path / "lake"
    plan(edges, 0, engine, out=out)
    (digest,) = set(kept(out)["digest"])
    shutil.copytree(out, tmp_path / "without", ignore=shutil.ignore_patterns("graph_reach"))
    swept = plan(edges, 1, out=tmp_path / "without")
    with monkeypatch.context() as patch:
        patch.setattr(reach, "_sweep", lambda *_: pytest.fail("the graph was swept again"))
        assert plan(edges, 1, engine, out=out) == swept
    assert seeds_of(swept) == {5, 1000, 2000}
    assert DeltaTable(out / "graph_reach").version() == 0

    assert seeds_of(plan(edges_of([6, 1001, 2001]), 2, engine, out=out)) == {6, 1001, 2001}
    (latest,) = set(kept(out)["digest"])
    assert latest != digest


def test_another_table_of_that_name_is_left_alone(engine, tmp_path, caplog):
    theirs = pa.table({"user_id": [1, 2], "reach": [0.5, 1.5]})
    write_deltalake(tmp_path / "graph_reach", theirs)
    assert seeds_of(plan(edges_of([5, 1000, 2000]), 0, engine, out=tmp_path)) == {5, 1000, 2000}
    assert kept(tmp_path) == theirs.to_pydict()
    assert "is another table" in caplog.text


def test_other_files_in_its_place_are_left_alone(engine, tmp_path, caplog):
    (folder := tmp_path / "graph_reach").mkdir()
    (folder / "mine.csv").write_text("user_id,reach\n1,0.5\n")
    assert seeds_of(plan(edges_of([5, 1000, 2000]), 0, engine, out=tmp_path)) == {5, 1000, 2000}
    assert [file.name for file in folder.iterdir()] == ["mine.csv"]
    assert "will sweep the graph again" in caplog.text


def test_a_small_graphs_reach_is_not_kept(tmp_path):
    plan(edges_of([5], followers=3), 0, out=tmp_path)
    assert not (tmp_path / "graph_reach").exists()
