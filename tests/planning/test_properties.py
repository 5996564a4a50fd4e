"""What must hold of every plan, on campaigns that are drawn from a seed."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pytest

from socialads_spark import allocate, evaluate
from socialads_spark.measuring import tasks as simulation_tasks
from socialads_spark.planning import sampler
from tests.support.campaigns import World, campaign, log, seeds_of, star
from tests.support.graphs import social_edges

NOON = datetime(2026, 1, 5, 12, tzinfo=UTC)
USERS = 1500
SEEDS = range(3)
WAYS = [{"objective": "average"}, {"objective": "risk"}, {"waves_left": 3}]


def edges_of(seed, first=0):
    edges = social_edges(seed, USERS, 4 * USERS, strength=0.4)
    return [(first + src, first + dst, p) for src, dst, p in edges]


def row_of(result, ad_id="ad0"):
    (row,) = [row for row in result.ad_results.to_pylist() if row["ad_id"] == ad_id]
    return row | {"run_id": None}


def timed(users, ad_id="ad0", time=NOON):
    return log(users, ad_id, time=pa.array([time] * len(users), pa.timestamp("us", "UTC")))


@pytest.fixture
def work(monkeypatch):
    """Return a function that gives the users simulated or sampled since it was last called."""
    reached = []

    def count(module, name):
        real = getattr(module, name)

        def counting(*args, **keywords):
            outcome = real(*args, **keywords)
            reached.append(int(outcome.sizes.sum()) + len(outcome.sizes))
            return outcome

        monkeypatch.setattr(module, name, counting)

    def since_last():
        total, reached[:] = sum(reached), []
        return total

    count(simulation_tasks, "simulate_cascades")
    count(sampler, "sample_rr_sets")
    return since_last


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("seed", SEEDS)
def test_ads_that_share_no_users_leave_one_another_alone(seed, way):
    rng = np.random.default_rng(seed)
    edges = edges_of(seed) + edges_of(seed + 9, USERS)
    cpe = [1.0, 10 ** rng.uniform(-2, 2)]
    edges, ads = campaign(edges, (rng.uniform(100, 400, 2) * cpe).tolist(), ctr=[0.0, 0.0])
    ads = ads.set_column(2, "cpe", [cpe])
    halves = (log(range(USERS * k, USERS * (k + 1)), f"ad{k}", ctr=[1.0] * USERS) for k in (0, 1))
    clicks = pa.concat_tables(halves)
    beside = row_of(allocate(edges, ads, clicks=clicks, precision=0.01, **way))
    alone = row_of(allocate(edges, ads[:1], clicks=clicks[:USERS], precision=0.01, **way))
    near = 0.05 * alone["budget"]
    assert beside["engagements"] == pytest.approx(alone["engagements"], abs=near)
    assert beside["expected_miss"] == pytest.approx(alone["expected_miss"], abs=near)


@pytest.mark.parametrize("other", ["paused", "finished", "unknown"])
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("seed", SEEDS[:2])
def test_an_ad_that_is_not_running_changes_nothing_and_costs_little(seed, way, other, work):
    rng = np.random.default_rng(seed)
    edges, ads = campaign(edges_of(seed), [300.0, {"finished": 20.0}.get(other, 0.0)])
    first, second = rng.choice(USERS, (2, 20), replace=False)
    settings = {"shown": log(first), "precision": 0.01, **way}
    alone = allocate(edges, ads[:1], engaged=timed(first), **settings)
    usual, later = work(), NOON + timedelta(days=rng.uniform(1, 30))
    engaged = pa.concat_tables([timed(first), timed(second, "ad1", later)])
    beside = allocate(edges, ads[: 1 if other == "unknown" else 2], engaged=engaged, **settings)
    assert seeds_of(beside) == seeds_of(alone) and row_of(beside) == row_of(alone)
    assert work() < 1.5 * usual


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("seed", SEEDS)
def test_an_ads_unit_of_money_changes_nothing_where_users_are_plenty(seed, way):
    factor = 2.0 ** np.random.default_rng(seed).choice([-12, -7, 7, 12])
    edges, ads = campaign(edges_of(seed), [200.0, 300.0])
    scaled = pa.table({"ad_id": ads["ad_id"], "budget": [200 * factor, 300], "cpe": [factor, 1]})
    plain, other = (allocate(edges, t, attention=2, precision=0.01, **way) for t in (ads, scaled))
    for ad_id in ("ad0", "ad1"):
        assert seeds_of(other, ad_id) == seeds_of(plain, ad_id)


@pytest.mark.parametrize("seed", SEEDS)
def test_memory_holds_with_a_timed_log(seed):
    edges, first = social_edges(seed, 900, 4500, strength=0.8), range(100, 160)
    logs = {"shown": log(first), "engaged": timed(first), "precision": 0.01}
    result = allocate(*campaign(edges, [450.0]), memory="32m", objective="average", **logs)
    assert not [warning for warning in result.run["warnings"] if "memory" in warning]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("seed", SEEDS[:2])
def test_a_small_job_with_a_timed_log_is_cheap_at_the_default_precision(seed, way, work):
    logs = {"shown": log(range(5)), "engaged": timed(range(5))}
    allocate(*campaign(social_edges(seed, 60, 200, strength=0.6), [30.0]), **logs, **way)
    assert work() < 20_000_000  # about a second


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("seed", SEEDS)
def test_ads_that_are_alike_share_scarce_seeds(seed, way):
    ads = int(np.random.default_rng(seed).integers(2, 6))
    edges = [e for hub in range(200) for e in star(hub, range(200 + 4 * hub, 204 + 4 * hub), 0.5)]
    result = allocate(*campaign(edges, [150.0] * ads), max_seeds=60, precision=0.01, **way)
    counts = result.ad_results["seeds"].to_numpy()
    assert counts.min() >= 0.6 * counts.mean() > 0


@pytest.mark.parametrize("seed", SEEDS)
def test_the_average_lands_on_its_budget_with_logs(seed):
    edges = social_edges(seed, USERS, 5 * USERS, strength=0.8)
    world = World(USERS, edges, seed)
    world.show([USERS - 1])
    settings = {"objective": "average", "precision": 0.01, **world.logs()}
    row = row_of(allocate(*campaign(edges, [200.0]), **settings))
    assert row["regret"] < 10 + 3 * row["engagements_stderr"]


@pytest.mark.parametrize("seed", SEEDS)
def test_waves_with_penalties_land_and_pay_for_each_excess_once(seed):
    edges, attention_cost = edges_of(seed), 0.0
    world = World(USERS, edges, seed)
    settings = {"problem": "unconstrained", "user_penalty": 1, "total_penalty": 0.01}
    for left in (3, 2, 1):
        tables = campaign(edges, [400.0])
        result = allocate(*tables, waves_left=left, max_seeds=150, **settings, **world.logs())
        world.show(seeds_of(result))
        attention_cost = result.run["attention_cost"]
    assert attention_cost == pytest.approx(0.01 * np.expm1(max(len(world.shown) - 150, 0)))
    assert len(world.engaged) == pytest.approx(400, rel=0.12)


@pytest.mark.parametrize("seed", SEEDS)
def test_waves_with_topics_land_each_ad_by_its_own_chances(seed):
    rng, edges = np.random.default_rng(seed), edges_of(seed)
    src, dst, p = np.array(edges).T
    chances, mixes = p[:, None] * rng.uniform(0, 1, (len(p), 2)), [[1.0, 0.0], [0.3, 0.7]]
    table = pa.table({"src": src.astype(int), "dst": dst.astype(int), "p": chances.tolist()})
    ads = campaign(edges, [300.0, 400.0], topics=mixes)[1]
    worlds = {
        f"ad{k}": World(USERS, np.stack([src, dst, chances @ mix], 1), seed + k)
        for k, mix in enumerate(mixes)
    }
    logs = {}
    for left in (3, 2, 1):
        result = allocate(table, ads, waves_left=left, **logs)
        for ad_id, world in worlds.items():
            world.show(seeds_of(result, ad_id))
        logs = {
            name: pa.concat_tables(log(getattr(w, name), ad_id) for ad_id, w in worlds.items())
            for name in ("shown", "engaged")
        }
    assert not set(worlds["ad0"].shown) & set(worlds["ad1"].shown)
    assert [len(world.engaged) for world in worlds.values()] == pytest.approx([300, 400], rel=0.05)


@pytest.mark.parametrize("seed", SEEDS)
def test_risk_does_as_well_as_steady_seeds_beside_rare_viral_ones(seed):
    rng = np.random.default_rng(seed)
    size, budget = int(rng.integers(1000, 3000)), 3.0 * rng.integers(20, 40)
    edges = [(user, 100 + user, 0.5) for user in range(100)] + star(2000, range(2001, 2000 + size))
    edges += [(user, 2000, 1 / size) for user in range(1000, 1400)]
    barred = [*range(100, 200), *range(2000, 2000 + size)]
    users = pa.table({"user_id": barred, "attention": [0] * len(barred)})
    tables, settings = campaign(edges, [budget]), {"objective": "risk", "precision": 0.02}
    steady = row_of(evaluate(*tables, log(range(int(budget / 1.5))), users, **settings))
    planned = row_of(allocate(*tables, users, **settings))
    assert planned["expected_miss"] < 1.5 * steady["expected_miss"]
