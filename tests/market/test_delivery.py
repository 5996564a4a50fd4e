"""What the planner learns of an ad server, in worlds whose departures are drawn from a seed."""

import json
import shutil
from datetime import timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from socialads_spark import InputError, allocate, read_run, simulate
from tests.support.campaigns import star
from tests.support.command import stored
from tests.support.doc_examples import ROOT
from tests.support.markets import SURE, Server, ad, ads_of, column, day, events, loners, noon, wave
from tests.support.stars import pairs

SEEDS = range(3)


def learnt(result, ad_id="a"):
    return json.loads(column(result, "delivery")[ad_id])


def before(log, time):
    return log.filter(pc.less(log["time"], pa.scalar(time, log["time"].type)))


def played(world, out, *rows, users=30_000, seed=0):
    """Return each day's result in a simulated world, and the share of the budgets delivered."""
    results, edges = [], loners(users)

    def pacer(tables):
        results.append(allocate(edges, **tables, attention_window="1d", out=out, engine="local"))
        return results[-1].allocations

    settings = {"now": day(0), "attention_window": "1d", "plays": 1, "seed": seed}
    summary = simulate(edges, ads_of(*rows), **settings, world=world | SURE, against={"it": pacer})
    row = summary["planners"][1]
    return results, (row["billed"] + row["given_away"]) / summary["budget"]


@pytest.mark.parametrize("seed", SEEDS)
def test_lost_auctions_are_made_up_for_each_ad_and_a_new_one_starts_from_the_others(seed, tmp_path):
    rng = np.random.default_rng(seed)
    shares = dict(zip("abc", rng.uniform(0.25, 0.75, 3), strict=True))
    server = Server(9000, tmp_path, ad("a", 400, 0, 4), ad("b", 300, 0, 4), ad("c", 300, 3, 6))
    for number in range(7):
        result = server.plan(number)
        factors = column(result, "serve_factor")
        if number == 0:
            assert set(factors.values()) == {1}
        if number == 3:
            assert [factors["a"], factors["b"]] == pytest.approx(
                [shares["a"], shares["b"]], rel=0.08
            )
            assert factors["c"] == pytest.approx((shares["a"] + shares["b"]) / 2, abs=0.05)
        server.serve(result, number, shares)
    delivered = server.shown.to_pandas().ad_id.value_counts()
    assert [delivered[name] for name in "abc"] == pytest.approx([400, 300, 300], rel=0.03)


@pytest.mark.parametrize("users", [1000, 200_000])
@pytest.mark.parametrize("seed", range(2))
def test_an_ad_that_is_never_served_says_so_and_starves_no_other(seed, users, tmp_path):
    budget = int(np.random.default_rng(seed).integers(200, 400))
    server = Server(users, tmp_path, ad("a", budget, 0, 5), ad("b", budget, 0, 5))
    for number in range(6):
        result = server.plan(number)
        if number >= 3:
            assert (column(result, "status")["a"], column(result, "behind_because")["a"]) == (
                "behind",
                "serving",
            )
            assert column(result, "serve_factor")["a"] < 0.05
            assert column(result, "seeds")["a"] <= 11 * budget / (
                5.25 - number if number < 5 else 1
            )
        server.serve(result, number, {"a": 0, "b": 1})
    assert len(server.shown) == pytest.approx(budget, rel=0.08)


@pytest.mark.parametrize("seed", SEEDS)
def test_engagements_that_stop_while_impressions_go_on_bring_a_warning_and_no_flood(seed):
    rng = np.random.default_rng(seed)
    days, ctr = rng.uniform(1.5, 4), rng.uniform(0.08, 0.2)
    times = [noon(-8.5) + timedelta(8) * k / 2400 for k in range(2400)]
    shown = events("a", range(2400), noon(0)).set_column(2, "time", pa.array(times))
    engaged = shown.filter(rng.random(2400) < ctr)
    market = (8000, ad("a", 3300 * ctr, -8, 2, ctr=ctr))
    fresh = wave(*market, shown=shown, engaged=engaged)
    stalled = wave(*market, shown=shown, engaged=before(engaged, noon(-0.5 - days)))
    assert "stalled" not in " ".join(fresh.run["warnings"])
    assert "engaged: the feed seems to have stalled" in stalled.run["warnings"][0]
    assert stalled.run["seeds"] == pytest.approx(fresh.run["seeds"], rel=0.35)


def test_logs_that_both_stop_bring_a_warning_and_no_flood(tmp_path):
    server = Server(9000, tmp_path, ad("a", 825, 0, 8))
    for number in range(5):
        logs = dict.fromkeys(("shown", "engaged"), before(server.shown, noon(2.5)))
        server.serve(result := server.plan(number, **logs), number)
    assert "shown: the feed seems to have stalled" in result.run["warnings"][0]
    assert result.run["seeds"] == pytest.approx(100, rel=0.1)
    recovered = server.plan(5)
    assert not recovered.run["warnings"] and recovered.run["seeds"] == pytest.approx(100, rel=0.1)


@pytest.mark.parametrize("seed", SEEDS)
def test_late_rows_are_not_bought_twice(seed, tmp_path):
    hours = np.random.default_rng(seed).uniform(4, 12)
    results, delivered = played(
        {"log_lag": f"{hours:.3f}h"}, tmp_path, ad("a", 3000, 0, 5, ctr=0.5), seed=seed
    )
    assert learnt(results[-1])["log_lag_hours"] == pytest.approx(hours / np.log(2), rel=0.25)
    assert delivered == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_fading_post_is_known_by_its_recent_days(seed, tmp_path):
    days = np.random.default_rng(seed).uniform(2, 6)
    results, delivered = played(
        {"half_life": f"{days:.3f}d"}, tmp_path, ad("a", 1500, 0, 6, ctr=0.2), seed=seed
    )
    assert learnt(results[-1])["half_life_days"] == pytest.approx(days, rel=0.6)
    assert column(results[-1], "click_factor")["a"] == pytest.approx(0.5 ** (6.5 / days), rel=0.3)
    assert delivered == pytest.approx(1, abs=0.04)


def test_a_world_that_follows_the_model_teaches_nothing(tmp_path):
    results, delivered = played({}, tmp_path, ad("a", 1500, 0, 5, ctr=0.2))
    found = learnt(results[-1])
    assert [found[key] for key in ("half_life_days", "organic_a_day", "late_clicks")] == [
        None,
        0,
        0,
    ]
    assert found["correction"] == pytest.approx(1, abs=0.03)
    assert column(results[-1], "serve_factor")["a"] == pytest.approx(1, abs=0.01)
    assert delivered == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("seed", SEEDS)
def test_users_who_find_a_post_alone_are_counted_on(seed, tmp_path):
    share = np.random.default_rng(seed).uniform(0.2, 0.6)
    results, delivered = played(
        {"organic": share}, tmp_path, ad("a", 2000, 0, 4, ctr=0.2), seed=seed
    )
    assert learnt(results[-1])["organic_a_day"] == pytest.approx(400 * share, rel=0.3)
    assert delivered == pytest.approx(1, abs=0.04)


def test_engagements_with_no_cause_are_not_read_as_a_high_appeal():
    rng, hubs = np.random.default_rng(0), range(0, 10_000, 100)
    edges = [edge for hub in hubs for edge in star(hub, range(hub + 1, hub + 100), 0.05)]
    edges = pa.table(list(zip(*edges, strict=True)), ["src", "dst", "p"])
    users = pa.table({"user_id": range(20_000), "attention": [1] * 20_000})
    chances = np.where(np.arange(20_000) < 10_000, 1 - 0.95 * 0.9, 0.1)
    others = np.setdiff1d(np.flatnonzero(rng.random(20_000) < chances), hubs)
    shown = events("a", hubs, noon(-9))
    logs = {"shown": shown, "engaged": pa.concat_tables([shown, events("a", others, noon(-8.9))])}
    result = allocate(
        edges, ads_of(ad("a", 9000, -10, 3)), users, now=day(0), appeal_deviation=1, **logs
    )
    assert column(result, "chance_factor")["a"] == pytest.approx(1, abs=0.2)  # not about 3


def test_what_nothing_explains_is_corrected_and_widens_the_range(tmp_path):
    """Clicks double from one day to the next, which the prior on click rates rules out."""
    server, widths = Server(60_000, tmp_path, ad("a", 4000, 0, 7, ctr=0.25)), []
    engaged = server.engaged
    for number in range(8):
        result = server.plan(number, engaged=engaged)
        (row,) = result.ad_results.to_pylist()
        widths.append((row["engagements_p95"] - row["engagements_p05"]) / max(row["seeds"], 1))
        served = server.serve(result, number)
        engaged = pa.concat_tables([engaged, served[:: 4 if number < 3 else 2]])
    assert learnt(result)["correction"] == pytest.approx(2, rel=0.2)
    assert len(engaged) == pytest.approx(4000, rel=0.02)
    assert widths[4] > 2 * widths[3]


def test_a_rerun_reads_only_the_runs_before_it_and_a_missed_day_does_no_harm(tmp_path):
    server, waves = Server(9000, tmp_path / "lake", ad("a", 600, 0, 6)), {}
    for number in (0, 1, 3, 4, 5, 6):
        waves[number] = server.plan(number)
        server.serve(waves[number], number, 0.5 if number < 4 else 0.6)
    assert len(server.shown) == pytest.approx(600, rel=0.02)
    again = server.plan(3, out=None, earlier=tmp_path / "lake")
    assert pairs(again.allocations) == pairs(waves[3].allocations)
    assert again.run["inputs"]["earlier"]["rows"] == 2
    assert column(server.plan(3, out=None), "serve_factor") == {"a": 1}
    assert column(server.plan(3, out=None, earlier=tmp_path / "nothing"), "serve_factor") == {
        "a": 1
    }


def test_logs_without_times_still_tell_how_much_is_served(tmp_path):
    server = Server(9000, tmp_path, ad("a", 400, 0, 4), attention_window=None)
    for number in range(5):
        log = server.shown.drop_columns("time")
        server.serve(server.plan(number, shown=log, engaged=log), number, 0.4)
    assert len(server.shown) == pytest.approx(400, rel=0.03)


def test_waves_older_than_the_running_ads_are_not_read(tmp_path):
    server = Server(3000, tmp_path, ad("old", 200, 0, 2), ad("a", 200, 3, 6))
    for number in range(3):
        server.serve(server.plan(number), number, 0.5)
    keys = {run["run_id"]: run["run_key"] for run in stored(tmp_path, "runs").to_pylist()}
    for run_id in "01":
        shutil.rmtree(tmp_path / "allocations" / f"run_key={keys[run_id]}")
    assert column(server.plan(3), "serve_factor")["a"] == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_destination_of_any_format_serves_as_earlier(version):
    log, market = events("a", range(5), noon(-1)), (100, ad("a", 40, -1, 1))
    result = wave(*market, shown=log, engaged=log, earlier=ROOT / f"tests/data/format-{version}")
    assert pairs(result.allocations) == pairs(wave(*market, shown=log, engaged=log).allocations)


def test_priors_can_be_set_and_are_stored(tmp_path):
    wave(900, ad("a", 100), priors=["serve_rate=0.25", "half-life=3d"], out=tmp_path)
    result = read_run(tmp_path)
    assert (result.run["seeds"], column(result, "serve_factor")) == (
        pytest.approx(400, rel=0.04),
        {"a": 0.25},
    )
    assert result.run["settings"]["priors"]["half_life_seconds"] == 3 * 86_400
    for priors, words in (("serve_rate=65", "--priors serve_rate=65"), ("lag=4h", "`log_lag`")):
        with pytest.raises(InputError, match=words):
            wave(900, ad("a", 100), priors=priors)
