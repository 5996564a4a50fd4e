"""`prune` removes the pairs of old waves, and nothing else."""

import shutil

import pytest
from deltalake import DeltaTable

from socialads_spark import allocate, read_run
from socialads_spark.engines.local.store import LocalStore, read_delta
from socialads_spark.storage.locations import Location
from tests.support.command import socialads
from tests.support.doc_examples import ROOT
from tests.support.markets import Server, ad, ads_of, loners
from tests.support.stars import pairs


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    out = tmp_path_factory.mktemp("played")
    server = Server(400, out, ad("early", 40, 0, 1), ad("late", 90, 2, 8))
    allocate(loners(10), ads_of({"ad_id": "x", "budget": 3, "cpe": 1}), out=out, run_id="once")
    for on in range(6):
        server.serve(server.plan(on), on)
    return out, server


@pytest.fixture
def lake(played, tmp_path):
    return shutil.copytree(played[0], tmp_path / "lake")


def prune(lake, keep, *words):
    return socialads("prune", f"--out={lake}", f"--keep={keep}", *words)


def stored(lake, table):
    return read_delta(Location.parse(lake / table))[0]


def run_ids(lake):
    return set(stored(lake, "allocations")["run_id"].to_pylist())


def test_it_lists_first_and_then_removes_only_the_old_pairs(played, lake):
    seeds = {name: read_run(lake, name).run["seeds"] for name in "01"}
    listed = prune(lake, "2d", "--json").json
    assert {run["run_id"]: run["pairs"] for run in listed["runs"]} == seeds
    assert not listed["warnings"] and run_ids(lake) == {"once", *"012345"}
    assert f"With --yes, this removes {sum(seeds.values())} pairs" in prune(lake, "2d").out
    assert "Removed" in prune(lake, "2d", "--yes").out
    assert run_ids(lake) == {"once", *"2345"}
    assert prune(lake, "2d", "--json").json["runs"] == []
    for table in ("runs", "ad_results"):
        assert len(stored(lake, table)) == len(stored(played[0], table))
    for name in ("once", *"2345"):
        assert read_run(lake, name).allocations == read_run(played[0], name).allocations
    assert read_run(lake, "0").ad_results == read_run(played[0], "0").ad_results
    assert socialads("report", f"--out={lake}", "--run-id=0", f"--html={lake}/0.html").code == 0


def test_it_names_the_live_ads_that_may_learn_and_the_next_day_still_plans(played, lake):
    (warning,) = prune(lake, "0d", "--yes", "--json").json["warnings"]
    assert "'late'" in warning and "'early'" not in warning
    assert run_ids(lake) == {"once", *"45"}
    after, whole = (played[1].plan(6, out=None, earlier=own) for own in (lake, played[0]))
    assert pairs(after.allocations) == pairs(whole.allocations) != []


def test_files_go_once_the_retention_allows(lake):
    def files():
        return len(list((lake / "allocations").glob("run_key=*/*.parquet")))

    prune(lake, "2d", "--yes")
    assert files() == 7
    retention = {"delta.deletedFileRetentionDuration": "interval 0 hours"}
    DeltaTable(lake / "allocations").alter.set_table_properties(retention)
    prune(lake, "2d", "--yes")
    assert files() == 5 and read_run(lake, "2").run["seeds"]


@pytest.mark.parametrize("step", ["replace", "vacuum"])
def test_a_prune_that_dies_leaves_every_kept_run_whole(step, lake, monkeypatch):
    monkeypatch.setattr(LocalStore, step, lambda *_: 1 / 0)
    assert prune(lake, "2d", "--yes").code == 1
    assert run_ids(lake) - {"once", *"2345"} == ({*"01"} if step == "replace" else set())
    assert all(read_run(lake, name).run["seeds"] for name in "2345")


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_older_format_keeps_its_latest_run(version, tmp_path):
    lake = shutil.copytree(ROOT / f"tests/data/format-{version}", tmp_path / "copy")
    before = read_run(lake)
    assert prune(lake, "0d", "--yes").code == 0
    assert read_run(lake).allocations == before.allocations


def test_bad_input_is_refused(lake, tmp_path):
    assert "--keep 'ninety'" in prune(lake, "ninety", "--yes").err
    assert "no results" in prune(tmp_path / "typo", "9d", "--yes").err
    assert not (tmp_path / "typo").exists()
