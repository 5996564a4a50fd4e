"""`--where` keeps the same rows in every format, and refuses all but one sound expression."""

import json

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from deltalake import write_deltalake

from socialads_spark import InputError
from socialads_spark.settings import resolve
from socialads_spark.sources import parts
from socialads_spark.sources.columns.schemas import ADS as ADS_SCHEMA
from socialads_spark.sources.columns.schemas import EDGES as EDGES_SCHEMA
from socialads_spark.sources.columns.schemas import ENGAGED
from tests.sources.text.reading import xlsx
from tests.support.command import socialads
from tests.support.events import (
    EVENTS,
    FORMATS,
    KEPT,
    PARTITIONED,
    break_first_day,
    saved_events,
    users_kept,
)
from tests.support.opened import opened
from tests.support.stars import BEST, EDGES, EDGES_PER_AD, changed, flags, pairs, run, saved

IN_MEMORY = {
    "arrow": lambda: EVENTS,
    "polars": lambda: pl.from_arrow(EVENTS),
    "pandas": lambda: EVENTS.to_pandas(types_mapper=pd.ArrowDtype),
    "rows": EVENTS.to_pylist,
}


@pytest.mark.parametrize("form", [*FORMATS, *IN_MEMORY])
def test_a_condition_means_the_same_in_every_format(form, tmp_path):
    table = IN_MEMORY[form]() if form in IN_MEMORY else saved_events(form, tmp_path)
    assert {condition: users_kept(table, condition) for condition in KEPT} == KEPT


@pytest.mark.parametrize("form", PARTITIONED)
def test_partitions_that_are_ruled_out_are_not_read(form, tmp_path):
    break_first_day(path := saved_events(form, tmp_path))
    assert users_kept(path, "dwell < 50 and day > '2026-04-01'") == [3, 6]
    with pytest.raises(InputError):
        users_kept(path, "dwell < 50 or day > '2026-04-01'")


def test_delta_partitions_of_other_types_and_of_null(tmp_path):
    write_deltalake(tmp_path, EVENTS, partition_by=["dwell", "is_test", "channel", "time"])
    assert {condition: users_kept(tmp_path, condition) for condition in KEPT} == KEPT


def test_a_part_is_filtered_across_its_batches(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "BATCH_ROWS", 3)
    log = pa.table({"ad_id": ["a"] * 20, "user_id": range(20)})
    assert users_kept(saved(log, tmp_path / "log.parquet"), "user_id % 7 = 4") == [4, 11, 18]


def test_a_column_that_older_files_lack_is_null_in_them(tmp_path):
    saved(pa.table({"ad_id": ["a"], "user_id": [1]}), tmp_path / "1.parquet")
    newer = {"ad_id": ["a", "a"], "user_id": [2, 3], "deleted_at": [None, "2026-04-01"]}
    saved(pa.table(newer), tmp_path / "2.parquet")
    assert users_kept(tmp_path, "deleted_at is null") == [1, 2]
    with pytest.raises(InputError, match="`deleted_at` holds null"):
        opened(tmp_path, ENGAGED)


def test_text_is_compared_as_what_it_spells(tmp_path):
    (path := tmp_path / "log.csv").write_text(
        "ad,user,at,gone,tweet\n"
        "a,1,9/30/2026,NULL,18000000000000000001\n"
        "a,2,10/1/2026,2026-10-02 08:00:00,18000000000000000002\n"
    )
    assert users_kept(path, "strptime(\"at\", '%m/%d/%Y') >= '2026-10-01'") == [2]
    assert users_kept(path, "gone is null") == [1]
    assert users_kept(path, "tweet > 18000000000000000001") == [2]
    path.write_text("ad,user,dwell\na,1,9\na,2,10\na,3,#DIV/0!\n")
    with pytest.raises(InputError, match="`dwell` holds text"):
        users_kept(path, "dwell > 9")
    assert users_kept(path, "try_cast(dwell as double) > 9") == [2]
    path.write_text("ad,user,seen\na,1,3/4/2026\n")
    with pytest.raises(InputError, match="strptime"):
        users_kept(path, "seen > '2026-03-15'")
    assert users_kept(path, "strptime(seen, '%d/%m/%Y') > '2026-03-15'") == [1]


def test_a_count_since_1970_is_compared_with_a_date():
    log = {"ad_id": ["a", "a"], "user_id": [1, 2], "ts": [1_767_225_599_000, 1_767_225_600_000]}
    assert users_kept(log, "epoch_ms(ts) >= '2026-01-01'") == [2]
    with pytest.raises(InputError, match="Mend the condition"):
        users_kept(log, "ts >= '2026-01-01'")


def test_the_nodes_of_a_graph_have_their_attributes():
    import networkx as nx

    graph = nx.DiGraph([(1, 2, {"p": 1.0})])
    graph.add_nodes_from([(3, {"is_bot": True}), (4, {"is_bot": False})])
    assert run(graph, where="users:is_bot is not true").run["users"] == 3


def test_nested_fields_and_lists():
    rows = [
        {"ad_id": "a", "user_id": user, "context": {"os": os}, "tags": tags}
        for user, os, tags in ((1, "ios", ["x"]), (2, "web", []))
    ]
    assert users_kept(rows, "context.os = 'web'") == [2]
    assert users_kept(rows, "len(list_filter(tags, lambda tag: tag = 'x')) > 0") == [1]


@pytest.mark.parametrize("is_workbook", [False, True])
def test_a_sheets_totals_go_first_and_rows_left_out_are_not_checked(is_workbook, tmp_path):
    sheet = [
        ["Campaign", "Status", "Budget", "CPE"],
        ["hats", "Enabled", "30,00 €", 1],
        ["bags", "Removed", 12, "shared"],
        ["Total", "All", 42, 1],
    ]
    text = "\n".join(";".join(map(str, row)) for row in sheet).encode()
    (tmp_path / "ads").write_bytes(xlsx(ads=sheet) if is_workbook else text)
    rows = opened(
        tmp_path / "ads", ADS_SCHEMA, where="ads:status <> 'Removed' and cpe is not null"
    )[1]
    assert rows == [{"ad_id": "hats", "budget": 30, "cpe": 1, "currency": "€"}]
    with pytest.raises(InputError, match="`cpe` holds text"):
        opened(tmp_path / "ads", ADS_SCHEMA, where="ads:cpe > 0")


def test_a_file_with_no_header_has_our_names(tmp_path):
    (tmp_path / "edges").write_text("1 2 0.5\n2 3 0.25\n3 10 1.0\n")
    rows = opened(tmp_path / "edges", EDGES_SCHEMA, where="edges:p >= 0.5 and dst > 2")[1]
    assert rows == [{"src": 3, "dst": 10, "p": 1.0}]


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_edges_that_are_left_out_play_no_part_in_a_run(suffix, tmp_path):
    stale = changed(EDGES_PER_AD, src=[30] * 5, ad_id=["gone"] * 5)
    edges = saved(pa.concat_tables([stale, EDGES_PER_AD]), tmp_path / f"edges.{suffix}")
    result = run(edges, where={"edges": "src < 30"})
    assert (pairs(result.allocations), result.run["users"]) == (BEST, 7)


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        ("chanel = 'feed'", "no column `chanel`.*Did you mean `channel`"),
        ('channel = "web"', "no column `web`.*single quotes"),
        ("dwell >", "not one SQL expression"),
        ("true; select 1", "not one SQL expression"),
        ("true) or (false", "not one SQL expression"),
        ("true from events", "not one SQL expression"),
        ("true union select false", "not one SQL expression"),
        ("true, false", "one expression"),
        ("dwell in (select 9)", "one expression"),
        ("count(*) > 1", "aggregate"),
        ("no_such(dwell)", "no_such"),
        ("dwell = 'long'", "long"),
        ("channel <> 'Feed'", "`channel` holds 'feed', in another case"),
        ("channel in ('STORY', 'feed')", "holds 'story'"),
        ("time < now()", "`now..` changes from run to run"),
        ("time < current_date", "`current_date` changes from run to run"),
    ],
)
def test_a_wrong_condition_is_refused(condition, words):
    with pytest.raises(InputError, match=f'(?s)^engaged: --where ".*": .*{words}'):
        users_kept(EVENTS, condition)


@pytest.mark.parametrize("where", ["dwell > 0", "egdes:true", "edges: ", {"edges": 1}])
def test_a_condition_needs_its_table(where):
    with pytest.raises(InputError, match=r"--where .*give"):
        resolve({"where": where})


def test_a_flag_wins_over_the_config_table_by_table(tmp_path):
    (tmp_path / "run.toml").write_text('[where]\nads = true\nedges = ["p > 0", "p < 1"]\n')
    settings = resolve({"config": tmp_path / "run.toml", "where": ["ads:cpe::int > 1"]})[1]
    assert settings.where == {"ads": "cpe::int > 1", "edges": ["p > 0", "p < 1"]}


def test_the_run_tells_and_stores_what_each_condition_kept(tmp_path):
    conditions = ["src = 10", "dst > 11"]
    where = [*(f"--where=edges:{condition}" for condition in conditions), "--where=shown:true"]
    done = socialads("allocate", *flags(tmp_path, EDGES), *where, "--out", tmp_path / "o", "--json")
    assert '"src = 10" kept 3 of the 5 rows' in done.err
    assert '"dst > 11" kept 2 of the 3 rows' in done.err
    stored = done.json["run"]
    assert stored["settings"]["where"] == {"edges": ["src = ?", "dst > ?"], "shown": "true"}
    assert [tally["kept"] for tally in stored["inputs"]["edges"]["where"]] == [3, 2]
    assert "shown, which is not given" in json.dumps(stored["warnings"])
