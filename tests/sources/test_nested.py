"""Values that are nested, wrapped, or split between a date and a clock."""

import json
from datetime import UTC, date, datetime, time

import polars as pl
import pyarrow as pa
import pyarrow.orc
import pytest
from deltalake import write_deltalake

from socialads_spark import InputError, preview
from socialads_spark.sources.columns.checks import Checked, Faults
from socialads_spark.sources.columns.schemas import ACTIONS, ADS, EDGES
from socialads_spark.sources.times.parsing import read_times
from tests.sources.text.reading import refusal, xlsx
from tests.support.opened import opened
from tests.support.stars import saved

TRACKED = [
    {
        "user": {"id": user, "name": "x"},
        "timestamp": 5,
        "context": {"category": "phone"},
        "properties": {"post_id": "p", "other_post": "q"},
    }
    for user in (1, 2)
]
MOMENTS = [datetime(2026, 4, day, 9 + day, 30, 5, tzinfo=UTC).timestamp() for day in (1, 13)]


def as_json_lines(rows, path):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


@pytest.mark.parametrize(
    "write",
    [
        as_json_lines,
        lambda rows, path: rows,
        lambda rows, path: pl.DataFrame(rows),
        lambda rows, path: pa.Table.from_pylist(rows).to_pandas(),
        lambda rows, path: saved(pa.Table.from_pylist(rows), path),
        lambda rows, path: pyarrow.orc.write_table(pa.Table.from_pylist(rows), path) or path,
        lambda rows, path: write_deltalake(path, pa.Table.from_pylist(rows)) or path,
    ],
)
def test_nested_fields_are_found_or_named_by_their_path(write, tmp_path):
    table = write(TRACKED, tmp_path / "log")
    assert opened(table, ACTIONS)[1] == [{"user_id": u, "item_id": "p", "time": 5} for u in (1, 2)]
    columns = {"item_id": "properties.other_post", "actions.topic": "context.category"}
    row = opened(table, ACTIONS, columns=columns)[1][0]
    assert (row["item_id"], row["topic"]) == ("q", "phone")


def test_a_flattened_header(tmp_path):
    (tmp_path / "log").write_text("userId,timestamp,properties.post_id\n1,5,p\n")
    assert opened(tmp_path / "log", ACTIONS)[1] == [{"user_id": "1", "item_id": "p", "time": "5"}]


def test_mongodbs_wrappers(tmp_path):
    row = {"user": {"$numberLong": "7"}, "post": {"$oid": "6a"}, "ts": {"$date": "2026-04-01"}}
    rows = opened(as_json_lines([row, row], tmp_path / "log"), ACTIONS)[1]
    assert rows[0]["user_id"] == "7" and rows[0]["item_id"] == "6a"
    assert str(rows[0]["time"]).startswith("2026-04-01")


def test_a_plain_value_among_objects_is_never_lost(tmp_path):
    rows = [{"user": user, "post": 1, "ts": 1} for user in (7, {"$numberLong": "8"})]
    for table in (rows, as_json_lines(rows, tmp_path / "log")):
        with pytest.raises(InputError, match="cannot read `user`"):
            opened(table, ACTIONS)


def test_money_objects_and_their_currencies():
    ad = {"id": "a", "budget": {"amount": 9, "currency": "USD"}, "cpe": {"amount": 2}}
    assert opened([ad], ADS)[1] == [{"ad_id": "a", "budget": 9, "cpe": 2, "currency": "USD"}]
    with pytest.raises(InputError, match=r"`currency` differs from `cpe\.currencyCode`"):
        preview([ad | {"cpe": {"value": 2, "currencyCode": "EUR"}}])


@pytest.mark.parametrize("budget", [{"units": 9, "nanos": 5}, {"amount": 900, "scale": 2}])
def test_an_object_with_no_plain_value_is_refused(budget):
    with pytest.raises(InputError, match=r"`budget` is a nested object.*ads\.budget=budget\."):
        opened([{"id": "a", "budget": budget, "cpe": 2}], ADS)


def test_a_field_that_stands_twice_is_not_guessed():
    edge = {"src": 1, "dst": 2}
    with pytest.raises(InputError, match=r"'before.src', 'after.src'\] could each be `src`"):
        opened([{"before": edge, "after": edge}], EDGES)


def times_in(table):
    rows = Checked("actions", pa.Table.from_pylist(opened(table, ACTIONS)[1]), Faults())
    seconds = read_times(rows, "time")
    rows.faults.raise_any()
    return seconds.tolist()


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
@pytest.mark.parametrize(
    "columns",
    [
        {"date": [date(2026, 4, 1), date(2026, 4, 13)], "time": [time(10, 30, 5), time(22, 30, 5)]},
        {"event_date": ["4/1/2026", "4/13/2026"], "event_time": ["10:30:05 AM", "10:30:05 PM"]},
        {"Date": ["01.04.2026", "13.04.2026"], "Time of day": ["10:30:05", "22:30:05"]},
        {"dt": [20260401, 20260413], "time": ["10:30:05", "22:30:05"]},
        {"date": ["2026-04-02", "2026-04-14"], "time": MOMENTS},
    ],
)
def test_a_date_beside_a_clock(columns, suffix, tmp_path):
    log = pa.table({"user_id": [1, 2], "item_id": [1, 1], **columns})
    assert times_in(saved(log, tmp_path / f"log.{suffix}")) == MOMENTS


def test_a_date_in_a_folders_name_or_a_workbooks_cell(tmp_path):
    sheet = [["user", "post", "date", "time"]]
    for day in (1, 13):
        log = pa.table({"user_id": [1], "item_id": [1], "time": [f"{9 + day}:30:05"]})
        saved(log, tmp_path / f"log/date=2026-04-{day:02}/part.parquet")
        sheet.append([1, 1, date(2026, 4, day), time(9 + day, 30, 5)])
    (tmp_path / "book").write_bytes(xlsx(log=sheet))
    assert times_in(tmp_path / "log") == times_in(tmp_path / "book") == MOMENTS


@pytest.mark.parametrize("gap", [" ", "\t"])
def test_a_web_servers_log(gap, tmp_path):
    rows = [gap.join([f"2026-04-{d:02}", f"{9 + d}:30:05", "GET", "1", "1"]) for d in (1, 13)]
    head = ["#Version: 1.0", "#Fields: date time cs-method user post"]
    (tmp_path / "log").write_text("\n".join(head + rows))
    assert times_in(tmp_path / "log") == MOMENTS


def test_small_numbers_beside_a_date_are_not_guessed():
    log = {"user": [1, 2], "post": [1, 1], "date": [20260401, 20260413], "time": [930, 2230]}
    with pytest.raises(InputError, match="small numbers beside a date"):
        opened(log, ACTIONS)


def test_long_window_zstd_is_refused_by_name():
    text = b"src,dst\n1,2\n"
    # A frame that asks for a window of 2 GB, and then holds one stored block.
    frame = b"\x28\xb5\x2f\xfd\x00\xa8" + (8 * len(text) + 1).to_bytes(3, "little") + text
    assert "zstd --long" in refusal(frame, EDGES, name="edges.zst")


@pytest.mark.parametrize("attributes", [{}, {"weight": 0.5}])
@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_a_multiline_adjacency_list_is_refused(attributes, delimiter, tmp_path):
    import networkx as nx

    graph = nx.DiGraph()
    graph.add_edges_from(nx.gnm_random_graph(60, 200, seed=1).edges, **attributes)
    nx.write_multiline_adjlist(graph, tmp_path / "graph", delimiter=delimiter)
    for schema in (EDGES, EDGES.without("p")):
        assert "adjacency list" in refusal((tmp_path / "graph").read_bytes(), schema)
