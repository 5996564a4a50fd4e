import shutil
from pathlib import Path

import pyarrow as pa
import pytest
from deltalake import DeltaTable, QueryBuilder, write_deltalake

from socialads_spark.errors import InputError
from socialads_spark.lake import publish as publishing
from socialads_spark.lake.canonical import digest
from socialads_spark.lake.publish import (
    TABLES,
    WriteConflict,
    check_destination,
    publish,
    read_run,
)
from socialads_spark.lake.results import RunTables
from socialads_spark.report.page import render_page
from tests.support import stars
from tests.support.markets import ad, events, wave
from tests.support.publishers import local_store
from tests.support.runs import ODD_RUN_IDS, make_run

STORED = Path(__file__).parents[1] / "data" / "format-1"
MANUAL = Path(__file__).parents[2] / "docs" / "publishing.md"


@pytest.fixture
def store(tmp_path):
    return local_store(tmp_path / "lake" / "out")


def assert_refused(destination, within, message, run=None):
    """Both the check and a publish refuse, and change nothing in the folder `within`."""
    store, run, before = local_store(destination), run or make_run(), set(within.rglob("*"))
    with pytest.raises(InputError, match=message):
        check_destination(store, run.allocations["user_id"].type)
    with pytest.raises(InputError, match=message):
        publish(store, run)
    assert set(within.rglob("*")) == before


@pytest.mark.parametrize("users", [(-5, 2**63 - 1, 2**53 + 1), ("007", "NA", "", "名前")])
def test_a_run_comes_back_exactly_and_in_order(store, users):
    run = make_run(users=users)
    backwards = (table[::-1] for table in (run.allocations, run.ad_results, run.runs))
    publish(store, RunTables(*backwards))
    assert read_run(store, "monday") == run


@pytest.mark.parametrize("users", [(7, 8), ()])
def test_a_rerun_replaces_that_run_only(store, users):
    for run in (make_run("monday"), make_run("tuesday"), make_run("monday", users)):
        publish(store, run)
    assert read_run(store, "monday") == make_run("monday", users)
    assert read_run(store, "tuesday") == make_run("tuesday")
    assert [DeltaTable(store.local_folder / table).version() for table in TABLES] == [2, 2, 2]


def test_the_first_run_may_be_empty(store):
    publish(store, make_run(users=()))
    assert read_run(store, None) == make_run(users=())


def test_a_run_id_is_any_text(store):
    runs = [make_run(run_id, [user]) for user, run_id in enumerate(ODD_RUN_IDS)]
    for run in runs:
        publish(store, run)
    assert [read_run(store, run_id) for run_id in ODD_RUN_IDS] == runs


@pytest.mark.parametrize("run_id", ["", "\udcff"])
def test_a_run_id_must_be_text(store, run_id):
    with pytest.raises(InputError, match="The run id"):
        read_run(store, run_id)


def test_the_default_run_is_the_last_to_finish(store):
    for run_id, minute in (("a", 1), ("b", 9), ("c", 5)):
        publish(store, make_run(run_id, minute=minute))
    assert read_run(store, None).run["run_id"] == "b"


def test_a_missing_destination_or_run_is_named(store):
    with pytest.raises(InputError, match=r"no results at .*lake/out"):
        read_run(store, None)
    publish(store, make_run())
    with pytest.raises(InputError, match="no run 'friday'"):
        read_run(store, "friday")


def test_a_reader_that_a_writer_overtakes_reads_again(store):
    publish(store, make_run())
    read, pending = store.read, [make_run(users=[9])]

    def read_then_get_overtaken(table, where):
        rows = read(table, where)
        if table == "allocations" and pending:
            publish(store, pending.pop())
        return rows

    store.read = read_then_get_overtaken
    assert read_run(store, "monday") == make_run(users=[9])


def test_the_manuals_query_gives_the_latest_run_only_when_it_is_whole(store):
    def users():
        query = QueryBuilder()
        for table in TABLES:
            query.register(table, DeltaTable(store.local_folder / table))
        sql = MANUAL.read_text().split("```sql")[1].split("```")[0]
        return sorted(pa.table(query.execute(sql).read_all())["user_id"].to_pylist())

    publish(store, make_run("sunday", [1]))
    publish(store, make_run("monday", [2], minute=1))
    assert users() == [2, 2]
    replace = store.replace
    store.replace = lambda table, *rest: table == "runs" or replace(table, *rest)
    publish(store, make_run("monday", [3], minute=2))
    assert users() == []


def test_conflicts_are_retried_but_not_for_ever(store, monkeypatch):
    monkeypatch.setattr(publishing, "WRITE_TRIES", 3)
    replace, conflicts = store.replace, [WriteConflict()] * 5

    def replace_after_conflicts(*arguments):
        if conflicts:
            raise conflicts.pop()
        replace(*arguments)

    store.replace = replace_after_conflicts
    with pytest.raises(WriteConflict):
        publish(store, make_run())
    publish(store, make_run())
    assert read_run(store, None) == make_run()


def test_a_check_leaves_nothing_behind(store, tmp_path):
    check_destination(store, pa.int64())
    assert list(tmp_path.iterdir()) == []


# Permission bits do not stop root. These places do.
@pytest.mark.parametrize("place", ["file", "file/out", "x" * 300, "/proc/socialads"])
def test_an_unwritable_destination_is_refused(tmp_path, place):
    (tmp_path / "file").touch()
    assert_refused(tmp_path / place, tmp_path, "Cannot (write to|open)")


@pytest.mark.parametrize("file", ["runs", "allocations/a.parquet", "ad_results/day=1/a.csv"])
def test_other_files_in_a_tables_place_are_refused(tmp_path, file):
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text("mine")
    assert_refused(tmp_path, tmp_path, f"holds other data: it holds {file}")


@pytest.mark.parametrize("table", TABLES)
def test_another_delta_table_is_refused(tmp_path, table):
    write_deltalake(tmp_path / table, pa.table({"run_id": ["monday"], "colour": ["red"]}))
    assert_refused(tmp_path, tmp_path, f"`{table}` .* holds other data.*colour")


@pytest.mark.parametrize(("stored", "new"), [([1], ["1"]), (["1"], [1])])
def test_another_id_type_is_refused(tmp_path, stored, new):
    publish(local_store(tmp_path), make_run(users=stored))
    assert_refused(tmp_path, tmp_path, "user ids", make_run(users=new))


@pytest.mark.parametrize("with_new_column", [False, True])
def test_a_newer_format_is_refused(tmp_path, with_new_column):
    publish(local_store(tmp_path), make_run("future", format_version=6))
    if with_new_column:
        rows = pa.table({"run_key": ["0"], "colour": ["red"]})
        write_deltalake(tmp_path / "allocations", rows, mode="append", schema_mode="merge")
    assert_refused(tmp_path, tmp_path, "format_version 6")
    with pytest.raises(InputError, match="format_version 6"):
        read_run(local_store(tmp_path), None)


def test_siblings_and_the_debris_of_a_killed_first_write_are_accepted(tmp_path):
    for file in (
        "notes.txt",
        "inputs/edges.csv",
        "allocations/run_key=0a1b/part-0.parquet",
        "allocations/_delta_log/00000000000000000000.json#1",
        "runs/.DS_Store",
    ):
        (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / file).write_text("half")
    publish(local_store(tmp_path), make_run())
    assert read_run(local_store(tmp_path), None) == make_run()


def test_runs_stored_in_format_1_open_and_can_be_added_to(tmp_path):
    store = local_store(shutil.copytree(STORED, tmp_path / "copy"))
    publish(store, make_run("new"))
    stored = read_run(store, "monday")
    assert stored.run["format_version"] == 1
    assert stored.allocations["user_id"].to_pylist() == [1, 2, 3, 1, 2, 3]
    assert stored.ad_results["ad_id"].to_pylist() == ["007", "shoes"]
    assert len(read_run(store, "empty").allocations) == 0


def test_a_destination_of_format_1_gains_the_new_columns_and_its_runs_stay_whole(tmp_path):
    destination = shutil.copytree(STORED, tmp_path / "copy")
    before = read_run(local_store(destination), "monday")
    new = stars.run(out=destination, run_id="new")
    assert read_run(local_store(destination), "monday") == before
    assert (before.run["expected_miss"], before.run["objective"]) == (None, None)
    assert read_run(local_store(destination), "new").run == new.run
    assert (new.run["format_version"], new.run["expected_billing"]) == (5, 10)
    assert "monday" in render_page(before)


def test_runs_stored_in_format_2_open_and_can_be_added_to(tmp_path):
    store = local_store(shutil.copytree(STORED.with_name("format-2"), tmp_path / "copy"))
    publish(store, make_run("new"))
    stored = read_run(store, "monday")
    assert (stored.run["format_version"], stored.run["expected_billing"]) == (2, 10)
    assert stars.pairs(stored.allocations) == stars.BEST
    assert digest(stored) in store.read("runs", "true")["attempt"].to_pylist()
    assert len(read_run(store, "empty").allocations) == 0


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_destination_of_any_format_takes_a_markets_wave(version, tmp_path):
    store = local_store(shutil.copytree(STORED.with_name(f"format-{version}"), tmp_path / "copy"))
    before = [read_run(store, run_id) for run_id in ("monday", "empty")]
    new = wave(
        10, ad("z", 4, 9, 9), on=9, shown=events("z", [], None), out=tmp_path / "copy", run_id="new"
    )
    assert [read_run(store, run_id) for run_id in ("monday", "empty")] == before
    assert read_run(store).ad_results == new.ad_results
    assert digest(before[0]) in store.read("runs", "true")["attempt"].to_pylist()
