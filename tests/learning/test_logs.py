"""Logs as people have them give one and the same model, and bad ones a clear error."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from socialads_spark import InputError, learn
from socialads_spark.learning.arrays import pack, unpack
from socialads_spark.learning.prepare import history, items
from socialads_spark.learning.prepare.items import Items
from socialads_spark.learning.prepare.network import build_network
from socialads_spark.learning.prepare.pairs import find_pairs
from socialads_spark.storage.staging import InMemoryTable
from tests.support.logs import START, action_table, by_edge, edge_table, known_history

CHANCES, ROWS = known_history(items=300)
EDGES, ACTIONS = edge_table(CHANCES), action_table(ROWS)


@pytest.fixture(scope="module")
def plain():
    return by_edge(learn(EDGES, ACTIONS).edges)


def written(form):
    return [datetime.fromtimestamp(row[2], UTC).strftime(form) for row in ROWS]


def test_a_csv_with_other_names_and_iso_times(plain, tmp_path):
    times = written("%Y-%m-%dT%H:%M:%SZ")
    log = pa.table({"created_at": times, "post_id": ACTIONS["item_id"], "user": ACTIONS["user_id"]})
    pa.csv.write_csv(log, tmp_path / "log.csv")
    assert by_edge(learn(EDGES, tmp_path / "log.csv").edges) == plain


def test_the_order_of_rows_and_later_repeats_change_nothing(plain):
    rows = [*ROWS, *((user, item, time + 50) for user, item, time in ROWS[::3])]
    order = np.random.default_rng(0).permutation(len(rows))
    model = learn(EDGES.take(np.arange(len(EDGES))[::-1]), action_table(rows).take(order), cores=1)
    assert by_edge(model.edges) == plain
    assert model.summary["inputs"]["actions"]["repeated"] == len(ROWS[::3])


def test_one_file_settles_the_date_order_of_the_others(plain, tmp_path):
    log = ACTIONS.set_column(2, "timestamp", pa.array(written("%d/%m/%Y %H:%M:%S")))
    is_early = np.array([int(day) <= 12 for day in written("%d")])
    pq.write_table(log.filter(is_early), tmp_path / "early.parquet")
    with pytest.raises(InputError, match="may have the day or the month first"):
        learn(EDGES, tmp_path)
    pq.write_table(log.filter(~is_early), tmp_path / "late.parquet")
    assert by_edge(learn(EDGES, tmp_path).edges) == plain


@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_a_file_of_stray_or_anonymous_rows_alone_changes_nothing(plain, zone, tmp_path):
    log = ACTIONS.append_column("topic", pa.nulls(len(ACTIONS), pa.string()))
    pq.write_table(log, tmp_path / "0.parquet")
    stray = {"user_id": ["1"], "item_id": ["x"], "time": ["9999-12-31 23:59"], "topic": [""]}
    pq.write_table(pa.table(stray), tmp_path / "1.parquet")
    pq.write_table(log[:2].set_column(0, "user_id", pa.nulls(2)), tmp_path / "2.parquet")
    model = learn(EDGES, tmp_path, zone=zone)
    assert by_edge(model.edges) == plain
    assert "far from all others in 1 row" in model.summary["warnings"][-1]


def test_text_ids_and_users_who_are_not_in_the_graph(plain):
    edges = edge_table([(f"u{a:03}", f"u{b:03}") for a, b in CHANCES])
    rows = [(f"u{user:03}", f"post {item}", 1000 * time) for user, item, time in ROWS]
    rows += [("guest", item, time + 9_000) for _, item, time in rows[::50]]
    model = learn(edges, action_table(rows))
    assert model.summary["inputs"]["actions"]["outside"] == len({row[1] for row in ROWS[::50]})
    assert list(by_edge(model.edges).values()) == pytest.approx(list(plain.values()), rel=0.1)


def test_many_buckets_and_shards_give_the_chances_of_one(plain, monkeypatch):
    for module in (history, items):
        monkeypatch.setattr(module, "task_count", lambda rows: 7)
    assert by_edge(learn(EDGES, ACTIONS).edges) == pytest.approx(plain, rel=0.01)


def test_pairs_are_found_for_users_with_few_friends_and_with_very_many():
    rng = np.random.default_rng(0)
    edges = {(a, b) for b in range(200) for a in rng.choice(200, 150 if b % 2 else 9) if a != b}
    network = build_network(np.array([b << 32 | a for a, b in edges]), 200)
    users = [rng.choice(np.arange(-1, 200), size, replace=False) for size in [3] * 50 + [40]]
    starts, user = np.cumsum([0, *map(len, users)]), np.concatenate(users).astype(np.int32)
    acted = Items(starts, np.zeros(len(users), np.int16), user, np.zeros(len(user)))
    staged = (unpack(type(arrays), InMemoryTable(pack(arrays))) for arrays in (acted, network))
    pairs = find_pairs(*staged)
    expected = [(a, b) for actors in users for a in actors for b in actors if (a, b) in edges]
    assert sorted(zip(user[pairs.friend], user[pairs.action], strict=True)) == sorted(expected)
    assert (network.src[pairs.edge] == user[pairs.friend]).all()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"actions": ACTIONS.drop_columns("time")}, "actions: column `time` is missing"),
        ({"actions": ACTIONS[:0]}, "actions: the table is empty"),
        ({"actions": action_table([(1, None, START), (1, 2, START)])}, "`item_id` is null in 1"),
        ({"actions": action_table([(None, 2, START)])}, "no row has a `user_id`"),
        ({"actions": action_table([(1, 2, "soon")])}, "`time` is not a time.*\n.*'soon'"),
        ({"actions": action_table([("ann", 2, START)])}, "no `user_id` is a user of the edges"),
        ({"actions": action_table([(1, k, START, k) for k in range(300)])}, "`topic` has 300"),
        ({"edges": edge_table([(1, None), (1, 2)])}, "edges: `dst` is null in 1 row"),
        ({"edges": edge_table([(1, 1)])}, "every row has the same `src` and `dst`"),
        ({"window": "36"}, "--window '36': give a span over zero with its unit"),
        ({"window": "5ms"}, "--window '5ms'"),
        ({"window": timedelta(0)}, "--window"),
        ({"attention": 2}, "`attention` is not a keyword of learn"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(change, words, tmp_path):
    with pytest.raises(InputError, match=words):
        learn(**{"edges": EDGES, "actions": ACTIONS, "out": tmp_path / "model"} | change)
    assert not (tmp_path / "model").exists()
