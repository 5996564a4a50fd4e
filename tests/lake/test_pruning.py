"""`prune` removes the pairs of old waves, and nothing else."""

import json
import os
import shutil
import time
from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from socialads_spark import allocate, read_run
from socialads_spark.engines.local.store import LocalStore, read_delta
from socialads_spark.storage.locations import Location
from tests.support.command import socialads
from tests.support.doc_examples import ROOT
from tests.support.markets import Server, ad, ads_of, loners, wave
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


@pytest.mark.parametrize("span", ["30 days", "INTERVAL 30 DAYS", "interval 1 week 23 days"])
def test_a_retention_that_deltalake_would_misread_loses_nothing(span, lake):
    prune(lake, "2d", "--yes")
    log = lake / "allocations/_delta_log"
    retention = {"delta.deletedFileRetentionDuration": span, "delta.logRetentionDuration": span}
    long_ago = time.time() - 20 * 86_400
    for commit in log.glob("*.json"):  # as Spark sets it, and as if all were 20 days old
        actions = [json.loads(line) for line in commit.read_text().splitlines()]
        for action in actions:
            action.get("metaData", {}).get("configuration", {}).update(retention)
            action.get("remove", {})["deletionTimestamp"] = int(1000 * long_ago)
        commit.write_text("\n".join(map(json.dumps, actions)))
    for file in (files := [*(lake / "allocations").rglob("*.*")]):
        os.utime(file, (long_ago, long_ago))
    (warning,) = prune(lake, "2d", "--yes", "--json").json["warnings"]
    assert span in warning and all(file.exists() for file in files)


def test_a_write_keeps_the_commits_of_such_a_table(tmp_path):
    configuration = {"delta.checkpointInterval": "1", "delta.logRetentionDuration": "365 days"}
    rows, log = pa.table({"run_key": ["a"], "seeds": [1]}), tmp_path / "runs/_delta_log"
    write_deltalake(tmp_path / "runs", rows, partition_by="run_key", configuration=configuration)
    for _ in range(3):
        for file in log.iterdir():
            os.utime(file, (time.time() - 40 * 86_400,) * 2)
        LocalStore(Location.parse(tmp_path)).replace("runs", rows, "run_key = 'a'")
    assert len([*log.glob("*.json")]) == 4


def test_it_goes_by_no_wave_whose_time_has_not_come(tmp_path):
    today, row = datetime.now(UTC).date(), ad("a", 9, None, 9999, pacing="asap")
    for days in (365, 0):
        wave(10, row, now=today + timedelta(days), run_id=str(days), out=tmp_path)
    assert prune(tmp_path, "90d", "--yes").code == 0
    assert run_ids(tmp_path) == {"365", "0"}


def test_it_keeps_the_pairs_that_a_limit_counts(played, lake):
    server = played[1]
    server.plan(6, out=lake, attention_window="4d")
    assert [run["run_id"] for run in prune(lake, "0d", "--json").json["runs"]] == [*"01"]
    server.plan(7, out=lake, attention_window=None, shown=lake / "allocations")
    done = prune(lake, "0d", "--yes", "--json").json
    assert not done["runs"] and "every pair still counts" in done["warnings"][0]


@pytest.mark.parametrize("step", ["replace", "vacuum"])
def test_a_prune_that_dies_leaves_every_kept_run_whole(step, lake, monkeypatch):
    monkeypatch.setattr(LocalStore, step, lambda *_: 1 / 0)
    assert prune(lake, "2d", "--yes").code == 1
    assert run_ids(lake) - {"once", *"2345"} == ({*"01"} if step == "replace" else set())
    assert all(read_run(lake, name).run["seeds"] for name in "2345")


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_an_older_format_keeps_its_latest_run(version, tmp_path):
    lake = shutil.copytree(ROOT / f"tests/data/format-{version}", tmp_path / "copy")
    before = read_run(lake)
    assert prune(lake, "0d", "--yes").code == 0
    assert read_run(lake).allocations == before.allocations


def test_bad_input_is_refused(lake, tmp_path):
    assert "--keep 'ninety'" in prune(lake, "ninety", "--yes").err
    assert "no results" in prune(tmp_path / "typo", "9d", "--yes").err
    assert not (tmp_path / "typo").exists()
