"""Statements and their groups, and causes that a simulation knows."""

import heapq
import json
from collections import Counter, defaultdict
from datetime import timedelta

import numpy as np
import pyarrow as pa
import pytest

from socialads_spark import review
from socialads_spark.campaign.ads import Ad
from socialads_spark.reviewing.comparing import differences, ratios_of
from tests.support.command import socialads, stored
from tests.support.markets import Server, ad, ads_of, column, day, events, loners, noon

MIDNIGHT = noon(-0.5)


def by_id(reviewed, name):
    return {row["ad_id"]: row[name] for row in reviewed["ads"]}


def test_a_group_is_billed_its_budget_to_the_cent():
    rows = [ad(name, None, -3, -1, budget_group="g", group_budget=10.0) for name in "abc"]
    log = pa.concat_tables(events(name, range(7), noon(-2)) for name in "abc")
    reviewed = review(
        loners(10), ads_of(*rows), shown=log, engaged=log, now=day(0), by="budget_group"
    )
    assert sorted(by_id(reviewed, "billed").values()) == [3.33, 3.33, 3.34]
    (group,) = reviewed["groups"]
    assert (group["billed"], group["given_away"], group["shortfall"]) == (10, 11, 0)


def spread_with_known_causes(seed, unseen, organic):
    """Play 12 ads on 4,000 users, of whose ties the graph lacks a share."""
    rng, users, logs, causes = np.random.default_rng(seed), 4000, defaultdict(list), Counter()
    src, dst = rng.integers(users, size=(2, 24_000))
    followers = defaultdict(list)
    for a, b in zip(src.tolist(), dst.tolist(), strict=True):
        followers[a].append(b)
    for name in (f"a{k}" for k in range(12)):
        chance, due, done = min(0.08 * rng.lognormal(0, 0.4), 0.16), [], set()
        for user in rng.choice(users, 1500, replace=False).tolist():
            logs["shown"].append((name, user, time := rng.uniform(0, 5 * 86_400)))
            due += [(time + rng.exponential(40), user, "paid")] * (rng.random() < 0.08)
        due += [
            (rng.uniform(0, 5 * 86_400), int(rng.integers(users)), "organic")
            for _ in range(organic)
        ]
        heapq.heapify(due)
        while due:
            time, user, cause = heapq.heappop(due)
            if user not in done:
                done.add(user)
                causes[cause] += 1
                logs["engaged"].append((name, user, time))
                for follower in (own for own in followers[user] if rng.random() < chance):
                    heapq.heappush(due, (time + 1800 * rng.lognormal(0, 1), follower, "earned"))
    known = rng.random(len(src)) >= unseen
    tables = {
        name: [
            {"ad_id": a, "user_id": u, "time": noon(-20.5) + timedelta(seconds=int(t))}
            for a, u, t in rows
        ]
        for name, rows in logs.items()
    }
    return {"src": src[known], "dst": dst[known], "p": np.full(known.sum(), 0.08)}, tables, causes


@pytest.mark.parametrize(("unseen", "organic"), [(0, 0), (0, 60), (0.3, 30)])
def test_the_split_finds_the_true_causes(unseen, organic):
    edges, logs, causes = spread_with_known_causes(1, unseen, organic)
    ads = ads_of(*(ad(f"a{k}", 999, -20, -16, ctr=0.05, all="all") for k in range(12)))
    users = {"user_id": np.arange(4000), "visit_rate": np.ones(4000)}
    (group,) = review(edges, ads, users, now=day(0), by="all", **logs)["groups"]
    assert group["engagements"] == causes.total()
    for name in ("paid", "earned", "organic"):
        assert group[name] == pytest.approx(causes[name], abs=0.03 * causes.total())
        slack = 0.005 * causes.total()
        assert group[f"{name}_p05"] - slack <= causes[name] <= group[f"{name}_p95"] + slack
        assert group[f"{name}_p95"] - group[f"{name}_p05"] < 0.15 * causes.total()


def test_the_result_does_not_depend_on_how_the_work_is_cut():
    edges, logs, _ = spread_with_known_causes(2, 0.2, 20)
    ads = ads_of(*(ad(f"a{k}", 999, -20, -16, ctr=0.05) for k in range(12)))
    assert review(edges, ads, now=day(0), cores=1, **logs) == review(
        edges, ads, now=day(0), cores=5, **logs
    )


def test_logs_with_no_times_are_billed_and_split():
    edges = {"src": np.arange(999), "dst": np.arange(1, 1000), "p": [0.5] * 999}
    logs = {
        "shown": {"ad_id": ["a"], "user_id": [0]},
        "engaged": {"ad_id": ["a"] * 2, "user_id": [0, 1]},
    }
    (row,) = review(edges, ads_of(ad("a", 9, -3, 3)), now=day(0), **logs)["ads"]
    assert (row["billed"], row["status"], round(row["paid"]), round(row["earned"])) == (
        2,
        "behind",
        1,
        1,
    )


def test_statements_are_stored_by_their_now_beside_what_was_planned(tmp_path):
    rows = ad("a", 100, 0, 1), ad("later", 5, 9, 9)
    server, pairs = Server(500, tmp_path, *rows), 0
    for number in range(2):
        server.serve(result := server.plan(number), number, 0.5)
        pairs += column(result, "seeds")["a"]
    tables = {"edges": loners(500), "ads": ads_of(*rows, ad("new", 1, 5, 5)), "out": tmp_path}
    logs = {"shown": server.shown, "engaged": server.engaged}
    for now in (day(1), day(2), day(2)):
        reviewed = review(now=now, **tables, **logs)
    assert by_id(reviewed, "planned") == {"a": pairs, "later": 0, "new": None}
    assert by_id(reviewed, "first_forecast") == {"a": 100, "later": 5, "new": None}
    assert by_id(reviewed, "status") == {"a": "ended", "later": "not started", "new": "not started"}
    table = stored(tmp_path, "statements").sort_by([("now", "ascending"), ("ad_id", "ascending")])
    assert len(table) == 6
    assert table.drop_columns(["run_key", "ledger"]).to_pylist()[3:] == reviewed["ads"]
    second = review(since=day(1), now=day(2), **tables, **logs)
    assert by_id(second, "planned")["a"] == column(result, "seeds")["a"]


def test_random_halves_of_one_pacers_ads_are_seldom_said_to_differ():
    rng, count, said = np.random.default_rng(0), 40, Counter()
    budgets, appeals = rng.lognormal(4, 1, count).round(), rng.lognormal(-0.3, 0.6, count)
    shown = pa.concat_tables(
        events(f"a{k}", range(int(8 * b)), noon(-2)) for k, b in enumerate(budgets)
    )
    engaged = pa.concat_tables(
        events(f"a{k}", range(int(n) + 1), noon(-2)) for k, n in enumerate(budgets * appeals)
    )
    rows = [
        ad(f"a{k}", budget, -3, -1, half=str(appeals[k] > 0.6)) for k, budget in enumerate(budgets)
    ]
    reviewed = review(
        loners(10_000), ads_of(*rows), shown=shown, engaged=engaged, now=day(0), by="half"
    )
    assert differences(*reviewed["groups"]) == ["billed_share", "impressions_per_billed"]
    sold, truth = (
        [Ad("a", 1, 1)] * (count // 2),
        ratios_of([Ad("a", 1, 1)] * count, reviewed["ads"]),
    )
    assert truth["billed_share"] == pytest.approx(
        np.minimum((budgets * appeals).astype(int) + 1, budgets).sum() / budgets.sum()
    )
    for _ in range(100):
        halves = [ratios_of(sold, half) for half in rng.permutation(reviewed["ads"]).reshape(2, -1)]
        said["differ"] += bool(differences(*halves))
    assert said["differ"] <= 15


def test_the_command_takes_the_config_of_allocate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "edges.csv").write_text("src,dst,p\n1,2,0.5\n")
    (tmp_path / "ads.csv").write_text(
        "ad_id,budget,cpe,end,Advertiser\na,9,1.5,2026-04-06,[b]Acme\n"
    )
    (tmp_path / "log.csv").write_text("ad_id,user_id,time\na,1,2026-04-05\ngone,1,2026-01-05\n")
    (tmp_path / "m.toml").write_text(
        'edges="edges.csv"\nads="ads.csv"\nshown="log.csv"\nengaged="log.csv"\nattention_window="1d"\n'
    )
    words = "review", "--config", "m.toml", "--now", "2026-04-07"
    done = socialads(*words, "--by", "advertiser")
    assert "[b]Acme" in done.out and "7.50" in done.out and "'gone'" in done.err
    assert json.loads(socialads(*words, "--json").out)["ads"][0]["billed"] == 1.5
    refused = socialads(*words, "--by", "owner")
    assert refused.code == 2 and "'Advertiser'" in refused.err
