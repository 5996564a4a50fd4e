"""Campaigns under way, against an ad server that shares no code with the product."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pytest

from socialads_spark import InputError, allocate, evaluate
from tests.support.campaigns import World, campaign, log, seeds_of, star, statuses
from tests.support.command import socialads
from tests.support.graphs import social_edges
from tests.support.stars import saved

USERS = 3000
SOCIAL = social_edges(0, USERS, 20_000, strength=0.7)
LONERS = [(user, user + 1, 0.0) for user in range(0, 60, 2)]  # 60 users who bring only themselves


def only(result):
    (row,) = result.ad_results.to_pylist()
    return row


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "ctr"), [(1.0, 1.0), (0.7, 1.0), (1.2, 1.0), (1.0, 0.6)])
def test_waves_land_on_the_budget_though_the_chances_were_wrong(factor, ctr):
    tables, misses = campaign(SOCIAL, [800.0]), []
    for play in range(3):
        world = World(USERS, SOCIAL, play, factor, ctr)
        for left in range(4, 0, -1):
            settings = {"max_seeds": 500, "seed": play, "precision": 0.01, **world.logs()}
            result = allocate(*tables, waves_left=left, **settings)
            assert not set(seeds_of(result)) & {*world.shown, *world.engaged}
            assert only(result)["spent"] == len(world.engaged)
            world.show(seeds_of(result))
            if left == 4:
                assert statuses(result) == ["on pace"]
                assert 0.1 < only(result)["engagements"] / 800 < 0.8
        assert len(world.shown) <= 500
        misses.append(abs(len(world.engaged) / 800 - 1))
    assert np.mean(misses) < 0.03


@pytest.mark.parametrize(("factor", "ctr"), [(0.6, 1.0), (1.0, 0.4), (1.4, 0.8)])
def test_it_finds_how_far_the_chances_and_click_rates_were_off(factor, ctr):
    mutual = social_edges(1, 20_000, 40_000, p=0.1)
    mutual = list({(u, v): (u, v, p) for a, b, p in mutual for u, v in ((a, b), (b, a))}.values())
    world = World(20_000, mutual, 0, factor, ctr * 0.5)
    world.show(list(range(1000, 9000)))
    users = pa.table({"user_id": range(20_000), "attention": [1] * 20_000})
    tables = (*campaign(mutual, [20_000.0], ctr=[0.5]), log([0])[:0], users)
    row = only(evaluate(*tables, **world.logs()))
    appeal = np.log1p(-0.1 * factor) / np.log1p(-0.1)  # it turns 0.1 into 0.1 x factor
    assert row["chance_factor"] == pytest.approx(appeal, rel=0.08)
    assert row["click_factor"] == pytest.approx(ctr, rel=0.08)


@pytest.mark.parametrize("algorithm", ["fit", "paper", "degree", "myopic", "random"])
def test_what_is_spent_and_shown_comes_off_the_budget_and_the_limits(algorithm):
    logs = {"shown": log(range(40)), "engaged": log(range(40)), "algorithm": algorithm}
    result = allocate(*campaign(LONERS, [50.0]), attention=2, **logs)
    assert len(seeds_of(result)) == 10 and min(seeds_of(result)) >= 40
    assert only(result)["spent"] == 40
    assert only(result)["engagements"] == pytest.approx(50, abs=0.1)
    assert allocate(*campaign(LONERS, [50.0]), max_seeds=43, **logs).run["seeds"] == 3


@pytest.mark.parametrize("objective", ["average", "risk"])
def test_engaged_users_leave_the_graph(objective):
    edges = [*star(0, [1, 2]), *star(1, range(10, 20)), *star(3, range(20, 24)), *LONERS[15:]]
    logs = {"shown": log([1]), "engaged": log([1, *range(10, 20)]), "objective": objective}
    assert only(evaluate(*campaign(edges, [99.0]), log([0]), **logs))[
        "engagements"
    ] == pytest.approx(13, abs=0.2)
    assert seeds_of(allocate(*campaign(edges, [99.0]), max_seeds=2, **logs)) == [3]


def test_an_ad_at_its_budget_gets_no_seed_and_others_get_its_share():
    logs = {"shown": log(range(10)), "engaged": log(range(10))}
    result = allocate(*campaign(LONERS, [8.0, 30.0]), max_seeds=40, waves_left=1, **logs)
    assert (seeds_of(result), len(seeds_of(result, "ad1"))) == ([], 30)
    assert statuses(result) == ["overshot", "met"]


def test_logs_are_untidy():
    shown = pa.concat_tables([log([0, 0, 1, 900]), log([2, 3], "ended")])
    engaged = pa.concat_tables([log([0, 0, 1, 900, 900, 901]), log([2], "ended")])
    result = allocate(*campaign(LONERS, [99.0]), shown=shown, engaged=engaged, waves_left=1)
    assert only(result)["spent"] == 4
    assert sorted(seeds_of(result)) == list(range(4, 60))
    said = " ".join(result.run["warnings"])
    assert "lacks 'ended'" in said and "lacks 2 users. They are billed" in said


def test_empty_logs_are_a_campaign_that_has_not_begun(tmp_path):
    (tmp_path / "engaged.csv").write_text("ad_id,user_id,time\n")
    tables, logs = (
        campaign(SOCIAL, [300.0]),
        {"shown": log([]), "engaged": tmp_path / "engaged.csv"},
    )
    results = [allocate(*tables, waves_left=3, **own) for own in (logs, {})]
    assert seeds_of(results[0]) == seeds_of(results[1]) != []


def test_a_rerun_passes_over_its_own_rows(tmp_path):
    edges, ads = map(saved, campaign(LONERS, [40.0]), (tmp_path / "e.parquet", tmp_path / "a.csv"))
    flags = ["allocate", f"--edges={edges}", f"--ads={ads}", f"--out={tmp_path}/lake", "--json"]
    first = socialads(*flags, "--waves-left=3", "--run-id=1").json
    engaged = saved(log(range(5)), tmp_path / "engaged.csv")
    flags += ["--waves-left=2", "--run-id=2", f"--shown={tmp_path}/lake/allocations"]
    second, again = (socialads(*flags, f"--engaged={engaged}").json for _ in range(2))
    assert first["run"]["objective"] == "risk"
    assert second["ads"] == again["ads"] and second["run"]["seeds"] > 0


def test_recent_engagements_are_still_spreading():
    edges = [*star(100, range(101, 141), 0.5), *star(200, range(201, 241), 0.5), *LONERS]
    now, engaged = datetime(2026, 3, 1, 9, 30, 17, tzinfo=UTC), [100, *range(101, 121), 200]
    old = [now - timedelta(days=30) + timedelta(minutes=7 * k) for k in range(21)]
    logs = {"shown": log([100, 200]), "engaged": log(engaged, time=[*old, now])}
    tables = campaign(edges, [52.0])
    waiting = only(evaluate(*tables, log([0])[:0], **logs))
    assert (waiting["spent"], waiting["engagements"]) == (22, pytest.approx(22 + 20, abs=1.5))
    assert 8 <= allocate(*tables, **logs).run["seeds"] <= 12
    assert (
        only(evaluate(*tables, log([0])[:0], shown=logs["shown"], engaged=log(engaged)))[
            "engagements"
        ]
        == 22
    )


def test_evaluate_names_pairs_that_were_shown_before():
    logs = {"shown": log([0, 2]), "engaged": log([0, 2]), "max_seeds": 3}
    result = evaluate(*campaign(LONERS, [9.0]), log([0, 4]), **logs)
    broken = [sentence.partition(":")[0] for sentence in result.run["broken_limits"]]
    assert broken == ["shown before", "attention", "max_seeds"]


def test_a_bad_log_is_refused_by_its_table_and_column():
    with pytest.raises(InputError, match=r"engaged: `time`.*\n.*'soon'"):
        allocate(*campaign(LONERS, [9.0]), engaged=log([0], time=["soon"]))


@pytest.mark.parametrize("p", [0.5, 0.9, 1.0])
def test_friends_who_prompt_each_other_are_not_taken_for_a_high_appeal(p):
    rng, firsts = np.random.default_rng(0), np.arange(0, 20_000, 2)
    edges = [(u + k, u + 1 - k, p) for u in firsts.tolist() for k in (0, 1)]
    clicked = firsts[rng.random(len(firsts)) < 0.02]
    engaged = np.append(clicked, clicked[rng.random(len(clicked)) < p] + 1)
    shown, engaged = log(firsts), log(engaged)
    tables = campaign(edges, [500.0], ctr=[0.02])
    result = allocate(*tables, shown=shown, engaged=engaged, appeal_deviation=0.5, precision=0.05)
    assert result.ad_results["chance_factor"][0].as_py() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("factor", [0.7, 1.2])
def test_chances_that_are_off_by_a_factor_are_read_as_that_factor_even_where_they_are_high(factor):
    rng, firsts = np.random.default_rng(0), np.arange(0, 20_000, 2)
    p = rng.uniform(0.3, 0.83, len(firsts))
    engaged = np.append(firsts, firsts[rng.random(len(p)) < factor * p] + 1)
    shown, engaged = log(firsts), log(engaged)
    tables = campaign(list(zip(firsts, firsts + 1, p, strict=True)), [30_000.0])
    result = allocate(*tables, shown=shown, engaged=engaged, precision=0.05)
    assert result.ad_results["chance_factor"][0].as_py() == pytest.approx(factor, abs=0.03)


def test_cascades_longer_than_sweeps_follow_are_rated_by_rr_sets():
    length, p = 60, 0.98
    edges = [(user, user + 1, p) for user in range(12_000) if (user + 1) % length]
    result = allocate(*campaign(edges, [500.0]))
    exact, reached = 0.0, 0.0
    seeds = set(result.allocations["user_id"].to_pylist())
    for user in range(12_000):
        reached = 1.0 if user in seeds else reached * p * bool(user % length)
        exact += reached
    assert "sample" in result.run["timings"]
    assert exact == pytest.approx(500, rel=0.01)
