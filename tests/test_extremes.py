"""Campaigns at the edges of what makes sense, and past the limits of size."""

import pyarrow as pa
import pytest

from socialads_spark import evaluate
from socialads_spark.measuring import simulator as simulation
from socialads_spark.network import sizes
from socialads_spark.sources import parts
from tests.support.command import stored
from tests.support.stars import (
    ADS,
    BEST,
    BIG,
    EDGES,
    EDGES_PER_AD,
    changed,
    pairs,
    refusal,
    run,
    saved,
)


def statuses(result):
    return result.ad_results["status"].to_pylist()


def test_empty_edges_leave_no_users():
    assert "edges: the table is empty" in refusal(EDGES[:0])


@pytest.mark.parametrize("edges", [EDGES[:0], EDGES_PER_AD[:0]])
def test_empty_edges_with_users_reach_the_seeds_alone(edges):
    result = run(edges, ADS[:1], users=pa.table({"user_id": [5], "attention": [1]}))
    assert (pairs(result.allocations), statuses(result)) == ([(BIG, 5)], ["audience too small"])


def test_an_ad_with_no_edges_reaches_its_seeds_alone():
    result = run(EDGES_PER_AD[:3], max_seeds=None, attention=2)
    assert result.ad_results["seeds"].to_pylist() == [1, 3]
    assert result.run["revenue"] == 10
    assert "No edges for 'a/b" in result.run["warnings"][0]


@pytest.mark.parametrize("algorithm", ["fit", "paper", "myopic", "degree", "random"])
@pytest.mark.parametrize(
    ("settings", "status", "reason"),
    [
        ({"max_seeds": 0}, "out of attention", "--max-seeds"),
        ({"attention": 0}, "out of attention", "--attention"),
        ({"ads": changed(ADS, budget=[0, 0])}, "met", "is zero"),
    ],
)
def test_an_empty_allocation_says_why(algorithm, settings, status, reason):
    result = run(algorithm=algorithm, **settings)
    assert (len(result.allocations), statuses(result)) == (0, [status] * 2)
    assert reason in result.run["warnings"][0]


def test_an_empty_allocation_replaces_a_full_one(tmp_path):
    for run_id, max_seeds in (("kept", 2), ("emptied", 2), ("emptied", 0)):
        run(out=tmp_path, run_id=run_id, max_seeds=max_seeds)
    assert stored(tmp_path)["run_id"].to_pylist() == ["kept"] * 2


def test_more_room_than_users():
    assert run(attention=2**31 - 1, max_seeds=2**62).run["regret"] == 0


@pytest.mark.parametrize("cpe", [1e-12, 1.0])
def test_a_huge_budget_takes_the_whole_audience(cpe):
    result = run(ads=changed(ADS[:1], budget=[1e15], cpe=[cpe]), max_seeds=None)
    assert result.ad_results["engagements"].to_pylist() == [7]
    assert statuses(result) == ["audience too small"]


@pytest.mark.parametrize("budget", [1e-300, 0.01])
def test_a_tiny_budget_takes_nobody(budget):
    result = run(ads=changed(ADS[:1], budget=[budget]))
    assert (len(result.allocations), statuses(result)) == (0, ["no user small enough"])


@pytest.mark.parametrize("scale", [1e-9, 1e13])
def test_the_unit_of_money_does_not_matter(scale):
    ads = changed(ADS, budget=[4 * scale, 6 * scale], cpe=[scale, 2 * scale])
    assert pairs(run(ads=ads).allocations) == BEST


@pytest.mark.parametrize(
    ("limit", "size", "words"),
    [
        ("MOST_USERS", 7, "there are 7 users, and the limit is 6"),
        ("MOST_EDGES", 10, "there are 10 edges for one ad, and the limit is 9"),
    ],
)
def test_a_limit_of_size(limit, size, words, monkeypatch):
    monkeypatch.setattr(sizes, limit, size)
    assert run(direction="both").run["seeds"] == 2
    monkeypatch.setattr(sizes, limit, size - 1)
    assert words in refusal(direction="both")


def test_graphs_that_cannot_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr(sizes, "total_memory", lambda: 512)
    message = refusal()
    assert "of memory before any sampling, and there is 0.5k" in message
    assert "--engine spark" in message


def test_too_many_rows_for_memory_are_refused_unread(monkeypatch, tmp_path):
    monkeypatch.setattr(sizes, "total_memory", lambda: 64)
    monkeypatch.delattr(parts.FilePart, "batches")
    assert "needs at least 0.1k" in refusal(saved(EDGES_PER_AD, tmp_path / "edges.parquet"))


def test_a_precision_out_of_reach_ends_with_a_warning(monkeypatch):
    monkeypatch.setattr(simulation, "MOST_WORK", 1 << 20)
    seeds = pa.table({"ad_id": [BIG], "user_id": [10]})
    result = evaluate(changed(EDGES, p=[0.5] * 5), ADS[:1], seeds, precision=1e-9, engine="local")
    assert any("--precision 1e-09 was not reached" in text for text in result.run["warnings"])


def test_a_memory_cap_that_holds_no_sample_is_refused():
    assert "--memory 1k cannot hold" in refusal(memory="1k")
