"""The limits that the docs state, each at its size."""

import tempfile

import numpy as np
import pyarrow as pa
import pytest

from socialads_spark import InputError, learn, preview
from socialads_spark.diffusion.cascades import simulate_cascades
from socialads_spark.diffusion.graph import read_only
from socialads_spark.diffusion.rr_sets import sample_rr_sets
from socialads_spark.diffusion.streams import stream
from socialads_spark.sources.parts import FilePart
from tests.support.command import stored
from tests.support.graphs import graph_of, social_edges
from tests.support.logs import DAY, HOUR, START, action_table, by_edge, edge_table
from tests.support.stars import refusal, run, saved

SMALL = graph_of(50, social_edges(0, 50, 300))


def ads_of(count):
    ones = np.ones(count)
    return pa.table({"ad_id": list(map(str, range(count))), "budget": 2 * ones, "cpe": ones})


@pytest.mark.slow
def test_100_000_ads_are_allocated_and_stored(tmp_path):
    leaders = np.arange(0, 2_000, 2)
    couples = pa.table({"src": leaders, "dst": leaders + 1, "p": np.ones(len(leaders))})
    result = run(couples, ads_of(100_000), max_seeds=100, out=tmp_path)
    assert (result.run["seeds"], result.run["revenue"]) == (100, 200)
    assert len(stored(tmp_path, "ad_results")) == 100_000


def test_one_more_ad_is_refused():
    assert "has 100,001 rows. Give 1 to 100,000 ads" in refusal(ads=ads_of(100_001))


def learn_topics(count):
    """User 1 follows user 0 on the last topic alone."""
    log = []
    for item in range(20 * count):
        topic, time = item % count, START + item * HOUR
        log.append((0, item, time, topic))
        if topic == count - 1:
            log.append((1, item, time + 60, topic))
    return learn(edge_table([(0, 1)]), action_table(log), window=f"{DAY}s", engine="local")


def test_256_topics_are_told_apart():
    chances = by_edge(learn_topics(256).edges)[0, 1]
    assert len(chances) == 256
    assert chances[-1] > 2 * max(chances[:-1])


def test_one_more_topic_is_refused():
    with pytest.raises(InputError, match=r"has 257 values.*the limit is 256"):
        learn_topics(257)


def at_the_end(rows, length):
    """Of a sparse file, as no test machine has the memory for a whole array of that length."""
    with tempfile.TemporaryFile() as file:
        padded = np.asarray(np.memmap(file, rows.dtype, "w+", shape=(length, *rows.shape[1:])))
    padded[-len(rows) :] = rows
    return padded


def moved(graph, users, edges):
    """As the last users and edges of a graph of that size."""
    nodes, slots = graph.nodes.copy(), graph.slots.copy()
    nodes["start"] += np.uint32(edges - graph.edges)
    slots["target"] += np.uint32(users - graph.users)
    return read_only(at_the_end(nodes, users + 1), at_the_end(slots, edges), *graph[2:])


def test_sampling_reaches_the_last_of_2_billion_users_and_4_billion_edges():
    def sets_of_the_last_users(graph):
        first = 2 * graph.users - SMALL.users  # in the second pass, roots come in order
        sizes, members = sample_rr_sets(graph, first, SMALL.users, stream(0), stream(1))
        return sizes.tolist(), (graph.users - members).tolist()

    sizes, members = sets_of_the_last_users(moved(SMALL, 2_000_000_000, 4_000_000_000))
    assert (sizes, members) == sets_of_the_last_users(SMALL)
    assert max(sizes) > 5


def test_simulation_reaches_the_last_of_4_billion_edges():
    def sizes(graph):
        return simulate_cascades(graph, np.arange(3), np.ones(3), 256, stream(0)).sizes.tolist()

    assert sizes(moved(SMALL, SMALL.users, 4_000_000_000)) == sizes(SMALL)
    assert max(sizes(SMALL)) > 5


AD = {"ad_id": "a", "budget": 1, "cpe": 1}


def nested(depth):
    return (
        '{"ad_id":"a","budget":1,"cpe":1,"note":"]]}}","x":'
        + '{"x":' * depth
        + "1"
        + "}" * (depth + 1)
    )


@pytest.mark.parametrize(
    ("text", "most", "words"),
    [
        (nested, 31, "32 levels of nesting"),
        (lambda n: f"ad,budget,cpe\n{'a' * n},1,1\n", 1_000, "1,000 bytes"),
        (lambda n: f"ad,budget,cpe{',' * n}\na,1,1{',' * n}\n", 4_997, "5,000 columns"),
    ],
)
def test_a_sheet_is_read_up_to_each_limit(text, most, words, tmp_path):
    (path := tmp_path / "ads").write_text(text(most))
    assert len(preview(path)["ads"]) == 1
    for size in (most + 1, 10 * most + 10_000):
        path.write_text(text(size))
        assert words in refusal(ads=path)


def test_a_sheet_of_too_many_rows_is_refused_unread(tmp_path, monkeypatch):
    rows = pa.table({name: pa.repeat(cell, 1_000_001) for name, cell in AD.items()})
    monkeypatch.delattr(FilePart, "batches")
    assert "more than 1,000,000 rows" in refusal(ads=saved(rows, tmp_path / "ads.parquet"))


def test_one_more_audience_is_refused():
    names = [f"s{number}" for number in range(10_001)]
    members = {"audience": names, "user_id": [10] * len(names)}
    assert run(ads=[AD | {"audience": names[1:]}], audiences=members).run["seeds"] <= 1
    assert "10,000 audiences" in refusal(ads=[AD | {"audience": names}], audiences=members)
