"""Statements, against billing done row by row in decimals, and causes that a simulation knows."""

import heapq
import json
from collections import Counter, defaultdict
from datetime import timedelta
from decimal import ROUND_HALF_UP, Decimal

import numpy as np
import pyarrow as pa
import pytest

from socialads_spark import InputError, allocate, review, simulate
from tests.support.command import socialads, stored
from tests.support.markets import SURE, Server, ad, ads_of, column, day, events, loners, noon

MIDNIGHT = noon(-0.5)


def by_id(reviewed, name):
    return {row["ad_id"]: row[name] for row in reviewed["ads"]}


def random_logs(seed):
    """Return ads of every kind, and logs with repeats, strangers, amounts and stray dates."""
    rng, rows, logs = np.random.default_rng(seed), [], {}
    for k in range(6):
        first = -int(rng.integers(4, 12))
        row = ad(f"a{k}", round(rng.uniform(5, 60), 2), first, first + int(rng.integers(1, 9)))
        row |= {"cpe": round(rng.uniform(0.3, 2), 3), "owner": "xy"[k % 2]}
        rows.append(row | ({"cpe": None, "cpm": 333.0} if k == 5 else {}))
    for name in ("shown", "engaged"):
        logs[name] = [
            {
                "ad_id": f"a{rng.integers(6)}",
                "user_id": int(rng.integers(60)),  # the graph has 50
                "time": MIDNIGHT + timedelta(hours=int(rng.integers(-14 * 24, 24)), minutes=5),
                "billed_amount": [None, None, 0.0, 0.25][rng.integers(4)]
                if name == "engaged"
                else None,
            }
            for _ in range(600)
        ]
    return rows, logs


def value_by_hand(row, logs, window):
    start, end = (MIDNIGHT + (row[name] - day(0)) for name in ("start", "end"))
    price = Decimal(str(row["cpm"])) / 1000 if row.get("cpm") else Decimal(str(row["cpe"]))
    amounts = defaultdict(list)
    for event in logs["shown" if row.get("cpm") else "engaged"]:
        if event["ad_id"] == row["ad_id"] and start <= event["time"] < min(
            end + timedelta(1 + window), MIDNIGHT
        ):
            amount = event["billed_amount"]
            amounts[event["user_id"]].append(
                (event["time"], -(price if amount is None else Decimal(str(amount))))
            )
    return sum((-min(own)[1] for own in amounts.values()), Decimal(0))


def cents(amount):
    return float(Decimal(amount).quantize(Decimal("0.01"), ROUND_HALF_UP))


@pytest.mark.parametrize("seed", range(6))
def test_one_rule_bills_a_review_a_plan_and_a_simulation(seed):
    (rows, logs), window = random_logs(seed), seed % 3
    rows.append(ad("today", 1.0, owner="x"))
    tables, settings = (
        (loners(50), ads_of(*rows)),
        {"now": day(0), "attribution_window": f"{window}d", **logs},
    )
    values = {row["ad_id"]: value_by_hand(row, logs, window) for row in rows}
    billed = {row["ad_id"]: min(values[row["ad_id"]], Decimal(str(row["budget"]))) for row in rows}
    reviewed = review(*tables, by="owner", **settings)
    assert by_id(reviewed, "billed") == {name: cents(own) for name, own in billed.items()}
    for row, own in zip(rows, reviewed["ads"], strict=True):
        assert round(own["billed"] + own["given_away"], 2) == cents(values[row["ad_id"]])
        assert own["shortfall"] == (
            round(row["budget"] - own["billed"], 2) if row["end"] < day(0) else 0
        )
        assert own["paid"] + own["earned"] + own["organic"] == pytest.approx(own["engagements"])
    for group in reviewed["groups"]:
        own = [row["ad_id"] for row in rows if row["owner"] == group["owner"]]
        assert group["billed"] == float(sum(Decimal(str(cents(billed[name]))) for name in own))
    spent = column(allocate(*tables, **settings, **SURE), "spent")
    assert spent == pytest.approx({name: float(own) for name, own in values.items()})
    played = simulate(*tables, attention=0, plays=1, against="none", **settings, **SURE)
    for row, own in zip(rows, played["planners"][0]["ads"], strict=True):
        if row["end"] < day(0):  # the others may have clicks on their way
            assert own["billed"] == pytest.approx(float(billed[row["ad_id"]]))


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
    table = (
        stored(tmp_path, "statements")
        .drop_columns("run_key")
        .sort_by([("now", "ascending"), ("ad_id", "ascending")])
    )
    assert len(table) == 6 and table.to_pylist()[3:] == reviewed["ads"]

    faulty = server.engaged.append_column("billed_amount", pa.array([-1.0] * len(server.engaged)))
    with pytest.raises(InputError, match="engaged: `billed_amount` is negative"):
        review(now=day(2), **tables, **logs | {"engaged": faulty})
    assert (
        stored(tmp_path, "statements")
        .drop_columns("run_key")
        .sort_by([("now", "ascending"), ("ad_id", "ascending")])
        == table
    )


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
