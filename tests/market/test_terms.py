"""The terms that advertisers buy: their limits on random markets, and small cases by counting."""

import itertools
from collections import Counter
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from socialads_spark import InputError, allocate, evaluate, simulate
from tests.support.campaigns import seeds_of, star
from tests.support.doc_examples import fenced_blocks
from tests.support.markets import SURE, ad, ads_of, column, day, events, loners, noon, play, wave

BERLIN = ZoneInfo("Europe/Berlin")


def members(**audiences):
    return [{"audience": name, "user_id": u} for name, users in audiences.items() for u in users]


def by_impression(ad_id, impressions, *dates, **terms):
    return ad(ad_id, impressions / 100, *dates, cpe=None, cpm=10.0, **terms)


def order_book(seed, users):
    """Return ads that use every term at random, their audiences, and the users' table."""
    rng, rows = np.random.default_rng(seed), []
    lists = {name: rng.choice(users, users // 3, replace=False).tolist() for name in "xyz"}
    for k in range(8):
        row = ad(f"a{k}", float(rng.integers(20, 90)), k % 2, 2 + k % 3, ctr=1.0)
        row |= {
            "audience": [None, ["x"], ["x", "y"]][rng.integers(3)],
            "excluded_audience": [None, ["z"]][rng.integers(2)],
            "exclusion_group": [None, "cars", "tea"][rng.integers(3)],
        }
        if rng.random() < 0.3:
            row |= {"cpe": None, "cpm": 1000.0}
        if k < 3:
            row |= {"budget_group": "spring", "group_budget": 100.0, "budget": [None, 20.0][k % 2]}
        rows.append(row)
    table = pa.table({"user_id": range(users), "ctr_factor": rng.choice([0, 1, 1, 5], users)})
    return rows, lists, table


@pytest.mark.parametrize("algorithm", ["fit", "paper", "degree"])
@pytest.mark.parametrize("seed", range(4))
def test_no_term_is_broken_in_a_market_that_uses_them_all(seed, algorithm):
    rows, lists, table = order_book(seed, users := 150)
    window, factors = [1, 2, 2, None][seed], table["ctr_factor"].to_numpy()
    shown = engaged = events("a0", [], noon(0))
    served, spent = [], Counter()
    for today in range(5):
        settings = {"attention": 3, "attention_window": window and f"{window}d", "precision": 0.02}
        settings |= {"algorithm": algorithm, "audiences": members(**lists), "user_table": table}
        result = wave(users, *rows, on=today, shown=shown, engaged=engaged, **settings)
        for row in rows:
            seeds = seeds_of(result, row["ad_id"])
            inside = [lists[name] for name in row["audience"] or ()] or [range(users)]
            assert set(seeds) <= set().union(*inside) - set(
                lists["z"] * bool(row["excluded_audience"])
            )
            clicks = [user for user in seeds if factors[user]]
            served += [(row["exclusion_group"], user, today) for user in seeds]
            spent[row["ad_id"]] += len(seeds if row.get("cpm") else clicks)
            shown = pa.concat_tables([shown, events(row["ad_id"], seeds, noon(today))])
            engaged = pa.concat_tables([engaged, events(row["ad_id"], clicks, noon(today))])
        recent = [(g, user) for g, user, on in served if g and on > today - (window or 9)]
        assert len(recent) == len(set(recent))
    assert len(served) > 100
    slack = 1 if algorithm == "fit" else 4
    assert sum(spent[f"a{k}"] for k in range(3)) <= 100 + 3 * slack
    assert all(spent[row["ad_id"]] <= (row["budget"] or 100) + slack for row in rows)


@pytest.mark.parametrize("seed", range(2))
def test_all_pacers_of_a_simulation_keep_the_terms_and_bill_by_them(seed):
    rows, lists, table = order_book(seed, 600)
    settings = {"now": day(0), "attention": 3, "attention_window": "2d", "plays": 2, **SURE}
    played = simulate(loners(600), ads_of(*rows), table, audiences=members(**lists), **settings)
    assert played["budget"] == pytest.approx(100 + sum(row["budget"] for row in rows[3:]))
    for planner in played["planners"]:
        assert sum(own["billed"] for own in planner["ads"][:3]) <= 100 + 1e-9
        assert planner["billed"] > 0.5 * played["budget"]
    assert played["planners"][0]["billed"] >= 0.97 * played["budget"]


@pytest.mark.parametrize("seed", range(6))
def test_rivals_get_the_best_split_of_the_hubs(seed):
    rng = np.random.default_rng(seed)
    sizes, budgets = rng.integers(2, 12, 5), rng.integers(8, 25, 2).astype(float)
    edges = [
        e for h, n in enumerate(sizes) for e in star(h, range(20 * h + 20, 20 * h + 19 + n), 1.0)
    ]
    terms = {"cpe": 1, "audience": "hubs", "exclusion_group": "g"}
    ads = [{"ad_id": name, "budget": own, **terms} for name, own in zip("ab", budgets, strict=True)]
    edges = pa.table(list(zip(*edges, strict=True)), ["src", "dst", "p"])
    result = allocate(edges, ads, audiences=members(hubs=range(5)), attention=2)

    def miss(*hubs):
        return sum(
            abs(sizes[own].sum() - budget) for own, budget in zip(hubs, budgets, strict=True)
        )

    splits = (np.array(owners) for owners in itertools.product(range(3), repeat=5))
    a, b = (seeds_of(result, name) for name in "ab")
    assert not set(a) & set(b)
    assert miss(a, b) == min(miss(owners == 0, owners == 1) for owners in splits)


def test_the_forecast_knows_that_rivals_share_no_user_until_the_window_has_passed():
    rows = [ad(name, 500, 0, 0, exclusion_group="g") for name in "ab"]
    assert wave(100, *rows, attention=2).run["forecast_billing"] == pytest.approx(100, abs=1)
    log = events("a", range(100), noon(-1))
    settings = {"shown": log, "engaged": log, "attention": 2, "attention_window": "3d"}
    for last, forecast in ((1, 0), (2, 100)):
        rows = ad("a", 100, -2, -1, exclusion_group="g"), ad("b", 500, 0, last, exclusion_group="g")
        found = column(wave(100, *rows, **settings), "forecast_billing")
        assert found["b"] == pytest.approx(forecast, abs=1)


def test_evaluate_names_rivals_that_share_a_user():
    ads = [{"ad_id": name, "budget": 1, "cpe": 1, "exclusion_group": "g"} for name in "ab"]
    run = evaluate(loners(4), ads, {"ad_id": ["a", "b"], "user_id": [1, 1]}, attention=2).run
    assert [limit.partition(":")[0] for limit in run["broken_limits"]] == ["exclusion_group"]


def grouped(ad_id, *dates, cap=None, total=300.0, **terms):
    return ad(ad_id, cap, *dates, budget_group="spring", group_budget=total, **terms)


def test_a_group_leans_on_the_ad_that_can_deliver():
    audiences = members(few=range(20))
    rows = (
        grouped("narrow", 0, 2, audience="few", ctr=1.0),
        grouped("wide", 0, 2, ctr=1.0),
        grouped("dull", 0, 2, ctr=0.01),
    )
    first = wave(1000, *rows, audiences=audiences)
    assert column(first, "budget") == pytest.approx({"dull": 0, "narrow": 20, "wide": 280})
    seeds = {
        name: sum(own)
        for name, own in play(1000, *rows, days=range(3), audiences=audiences).items()
    }
    assert seeds["dull"] == 0 and seeds["wide"] >= 280
    assert sum(seeds.values()) == pytest.approx(300, abs=2)


def test_a_group_counts_what_its_ended_ads_spent_and_keeps_each_cap():
    log = events("over", range(100), noon(-2))
    rows = grouped("over", -3, -1), grouped("capped", cap=30.0, cpe=2.0), grouped("rest")
    result = wave(1000, *rows, shown=log, engaged=log)
    assert column(result, "budget") == pytest.approx({"over": 100, "capped": 30, "rest": 170})
    assert column(result, "seeds") == pytest.approx({"over": 0, "capped": 15, "rest": 170}, abs=1)
    assert all("rests on" in warning for warning in result.run["warnings"])


def test_a_group_that_has_had_too_much_is_billed_its_budget():
    log = pa.concat_tables([events("a", range(300), noon(-1)), events("b", range(100), noon(-1))])
    result = wave(1000, grouped("a", -1, 1), grouped("b", -1, 1), shown=log, engaged=log)
    assert (result.run["seeds"], result.run["revenue"]) == (0, pytest.approx(300))


def test_impressions_are_billed_by_the_rows_of_shown_alone():
    logs = {"shown": events("a", range(100), noon(-1)), "engaged": events("a", range(7), noon(-1))}
    result = wave(1000, by_impression("a", 400, -1, 0, ctr=0.1), **logs)
    (row,) = result.ad_results.to_pylist()
    assert (row["spent"], row["cpe"], row["cpm"]) == (1.0, None, 10.0)
    assert row["seeds"] == pytest.approx(300, abs=2)
    assert row["engagements"] == pytest.approx(7 + 30, rel=0.1)
    assert row["forecast_billing"] == pytest.approx(4, rel=0.01)
    assert set(result.allocations["value_if_served"].to_pylist()) == {0.01}
    ended = wave(1000, by_impression("a", 400, -1, -1), attention_window="3d", **logs)
    assert ended.run["spent"] == 1.0
    assert "10.00 for 1,000 impressions" in result._repr_html_()


@pytest.mark.parametrize("shortage", ["share", "earn"])
def test_impressions_leave_the_users_who_spread_to_the_other_ads(shortage):
    edges = [e for hub in range(20) for e in star(hub, range(20 + 9 * hub, 29 + 9 * hub), 0.5)]
    edges = pa.table(list(zip(*edges, strict=True)), ["src", "dst", "p"])
    visits = pa.table({"user_id": range(200), "visit_rate": [1.0] * 20 + [0.8] * 180})
    ads = ads_of(by_impression("banner", 100) | {"cpm": 9000.0, "budget": 900.0}, ad("post", 110))
    result = allocate(edges, ads, visits, now=day(0), shortage=shortage, **SURE)
    assert min(seeds_of(result, "banner")) >= 20
    assert result.run["forecast_billing"] >= 0.95 * 1010


def test_a_click_factor_multiplies_every_rate_that_is_not_listed():
    users = pa.table({"user_id": range(4), "ctr_factor": [0.5, 4, 100, None]})
    ads, pairs = (
        [{"ad_id": "a", "budget": 9, "cpe": 1, "ctr": 0.1}],
        {"ad_id": ["a"] * 4, "user_id": range(4)},
    )
    listed = {"ad_id": ["a"], "user_id": [1], "ctr": [0.3]}
    for clicks, total in ((None, 0.05 + 0.4 + 1 + 0.1), (listed, 0.05 + 0.3 + 1 + 0.1)):
        scored = evaluate(loners(4), ads, pa.table(pairs), users, clicks, precision=0.001)
        assert scored.ad_results["engagements"][0].as_py() == pytest.approx(total, abs=0.03)


def test_a_pair_is_worth_its_whole_cascade_once_it_is_served():
    edges = pa.table(list(zip(*star(0, range(1, 11), 0.5), strict=True)), ["src", "dst", "p"])
    users = pa.table({"user_id": range(11), "visit_rate": [0.25] * 11})
    result = allocate(edges, ads_of(ad("a", 9000, cpe=3.0, ctr=0.2)), users, now=day(0), **SURE)
    values = dict(
        zip(
            *result.allocations.select(["user_id", "value_if_served"]).to_pydict().values(),
            strict=True,
        )
    )
    assert values == pytest.approx(
        {0: 3 * 0.2 * 6} | dict.fromkeys(range(1, 11), 3 * 0.2), rel=0.02
    )


@pytest.mark.parametrize(("today", "hours"), [(date(2026, 3, 29), 23), (date(2026, 10, 25), 25)])
def test_a_day_follows_the_change_of_the_clocks(today, hours):
    rows = [{"ad_id": "a", "cpe": 1.0, "daily_budget": 48.0, "end": today + timedelta(2)}]
    midnight = datetime(today.year, today.month, today.day, tzinfo=BERLIN)
    for settings in ({"now": today, "zone": "Europe/Berlin"}, {"now": midnight}):
        result = allocate(loners(500), rows, attention_window="1d", **settings, **SURE)
        assert result.run["now"] == midnight
        assert result.run["wave_end"] - result.run["now"] == timedelta(hours=hours)
        assert result.ad_results["ends_at"][0].as_py() == midnight + timedelta(3)
        assert (result.run["seeds"], result.run["budget"]) == (
            pytest.approx(48, abs=1),
            pytest.approx(3 * 48),
        )


@pytest.mark.parametrize(
    ("time", "is_today"),
    [
        ("2026-04-07", True),
        ("2026-04-07 00:30", True),
        ("7 Apr 2026 12:30 AM", True),
        (20260407003000, True),
        (datetime(2026, 4, 7, 0, 30), True),
        (date(2026, 4, 7), True),
        ("2026-04-07T00:30:00Z", False),
        ("2026-04-07 00:30 UTC", False),
        ("2026-04-07T00:30:00+02:00", False),
        (datetime(2026, 4, 7, 0, 30, tzinfo=UTC), False),
        (1775521800, False),
    ],
)
def test_a_time_with_no_zone_is_in_the_platforms(time, is_today):
    log = pa.table({"ad_id": ["a"] * 10, "user_id": range(10), "time": [time] * 10})
    settings = {"now": "2026-04-07T12:00", "zone": "America/Denver", "wave_length": "12h"}
    result = wave(100, ad("a", None, -3, 0, daily_budget=10.0), shown=log, engaged=log, **settings)
    assert result.run["seeds"] == (0 if is_today else 10)


def test_sparks_own_timestamps_are_moments_whatever_the_zone(tmp_path):
    log = events("a", range(10), datetime(2026, 4, 7, 0, 30, tzinfo=UTC))
    pq.write_table(
        log,
        path := tmp_path / "log.parquet",
        use_deprecated_int96_timestamps=True,
        store_schema=False,
    )
    settings = {"now": "2026-04-07T12:00", "zone": "America/Denver", "wave_length": "12h"}
    result = wave(
        100, ad("a", None, -3, 0, daily_budget=10.0), shown=path, engaged=path, **settings
    )
    assert result.run["seeds"] == 10


@pytest.mark.parametrize("offset", ["-07:00", "+00:00", "+09:00"])
def test_a_logs_dates_are_in_the_zone_of_now(offset):
    log = pa.table({"ad_id": ["b"] * 20, "user_id": range(20), "time": [day(-1)] * 20})
    settings = {"now": f"{day(0)}T00:00{offset}", "attention_window": "2d"}
    assert wave(30, ad("a", 99), shown=log, engaged=log[:0], **settings).run["seeds"] == 10


@pytest.mark.parametrize(
    ("rows", "settings", "message"),
    [
        ([grouped("a"), grouped("b", total=200.0)], {}, "`group_budget` differs within one"),
        ([grouped("a", total=None)], {}, "`group_budget` is not given"),
        ([ad("a", 5, group_budget=9.0)], {}, "`budget_group` is not given"),
        ([ad("a", 5, cpm=3.0)], {}, "`cpm` is given beside `cpe`.*ads.cpm=none"),
        ([ad("a", 5, cpe=None, cpm=None), ad("b", 5)], {}, "`cpe` is null, and so is `cpm`"),
        ([ad("a", 5)], {"zone": "Europe/Berlim"}, "--zone 'Europe/Berlim'.*Europe/Berlin"),
        ([ad("a", 5)], {"zone": "../x"}, "--zone '../x'.*tz database"),
        (
            [ad("a", 5, excluded_audience=["x", "y"])],
            {"audiences": members(x=[1])},
            "(?s)`excluded_audience` is an unknown audience.*'y'",
        ),
        (
            [ad("a", 5)],
            {"user_table": {"user_id": [1], "ctr_factor": [-1.0]}},
            "users: `ctr_factor` is negative",
        ),
    ],
)
def test_terms_that_cannot_hold_are_refused_and_nothing_is_written(
    rows, settings, message, tmp_path
):
    with pytest.raises(InputError, match=message):
        wave(10, *rows, out=tmp_path / "lake", **settings)
    assert not (tmp_path / "lake").exists()


def test_the_order_book_of_the_docs_goes_from_its_sheet_to_pairs_that_keep_every_term(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ads.csv").write_text(*fenced_blocks("docs/market.md", "csv"))
    exec(*fenced_blocks("docs/market.md", "python"), names := {})
    result = names["result"]
    seeds = {name: set(seeds_of(result, name)) for name in column(result, "seeds")}
    assert all(seeds[name] for name in ("shoes video", "red car", "blue car", "banner"))
    assert seeds["shoes video"] | seeds["shoes photo"] <= set(range(100, 900))
    assert not seeds["red car"] & seeds["blue car"]
    budgets = column(result, "budget")
    assert budgets["shoes video"] + budgets["shoes photo"] == pytest.approx(120)
    assert result.run["wave_end"] == datetime(2026, 3, 30, tzinfo=BERLIN)
    assert not result.run["warnings"]
