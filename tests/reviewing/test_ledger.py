"""The rule for billing and the closed statements, on random books against an exact clerk."""

import shutil
from collections import Counter
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise
from pathlib import Path

import pyarrow as pa
import pytest

from socialads_spark import InputError, allocate, review, reviews, simulate
from socialads_spark.network.id_hashes import id_hashes
from tests.support.command import stored
from tests.support.ledgers import Book, cents
from tests.support.markets import SURE, ad, ads_of, column, day, events, loners, noon

FORMAT_4 = Path(__file__).parents[1] / "data" / "statements-4"
SEEDS = range(6)
NO_ROWS = events("a", [], noon(0))


def by_id(reviewed, name="billed"):
    return {row["ad_id"]: row[name] for row in reviewed["ads"]}


def table(out):
    rows = stored(out, "statements").drop_columns("run_key")
    return rows.sort_by([("now", "ascending"), ("ad_id", "ascending")]).to_pylist()


def assert_owed(billed, owed, book):
    """A spent group's cents are moved among its ads, so that they add up to its budget."""
    for row in book.ads:
        slack = 0.0101 if row.get("budget_group") else 1e-9
        assert billed[row["ad_id"]] == pytest.approx(cents(owed[row["ad_id"]]), abs=slack)


def bill(*ads, engaged, **settings):
    settings = {"now": day(0), "shown": NO_ROWS, "engaged": engaged} | settings
    return review(loners(400), ads_of(*ads), **settings)


def priced(rows, amount):
    return rows.append_column("billed_amount", pa.array([amount] * len(rows), pa.float64()))


@pytest.mark.parametrize("seed", SEEDS)
def test_one_rule_bills_a_review_a_plan_and_a_simulation(seed):
    book = Book(seed)
    book.ads.append(ad("today", 1.0))
    tables, owed, given = book.tables() | {"now": day(0)}, book.owed(day(0)), book.owed(day(0), 3)
    reviewed = review(**tables)
    assert_owed(by_id(reviewed), owed, book)
    assert_owed(by_id(reviewed, "given_away"), given, book)
    assert sum(given.values()) > 0 < sum(by_id(reviewed, "credits").values())
    planned = allocate(**tables, **SURE)
    assert column(planned, "billed") == pytest.approx({n: float(owed[n]) for n in owed})
    assert column(planned, "spent") == pytest.approx({n: float(owed[n] + given[n]) for n in owed})
    played = simulate(**tables, attention=0, plays=1, against="none", **SURE)["planners"][0]
    for terms, row in zip(book.ads, played["ads"], strict=True):
        if terms["end"] < day(-book.window):  # the others may have clicks on their way
            assert row["billed"] == pytest.approx(float(owed[row["ad_id"]]))


@pytest.mark.parametrize("is_stored", [False, True])
@pytest.mark.parametrize("seed", SEEDS[:3])
def test_periods_add_up_to_the_whole_life(seed, is_stored, tmp_path):
    book, sums = Book(seed), {name: Counter() for name in ("billed", "engagements", "impressions")}
    cuts = [
        book.midnight(day(-k)) + timedelta(minutes=m)
        for k, m in [(20, 0), (11, 0), (6, 617), (0, 0)]
    ]
    for since, now in pairwise(cuts):
        period = review(**book.tables(), since=since, now=now, out=tmp_path if is_stored else None)
        for name, total in sums.items():
            total.update(by_id(period, name))
    whole = review(**book.tables(), now=day(0))
    for name, total in sums.items():
        assert total == pytest.approx(by_id(whole, name))
    assert by_id(period, "billed_to_date") == by_id(whole) == by_id(whole, "billed_to_date")


@pytest.mark.parametrize("seed", SEEDS)
def test_closed_periods_never_change_and_no_budget_is_passed_whenever_rows_come(seed, tmp_path):
    book, closed, total = Book(seed), [], Counter()
    delays = {log: book.rng.exponential(1.5, len(rows)) for log, rows in book.logs.items()}
    for since, now in pairwise([-20, -13, -9, -4, 0]):
        end = book.midnight(day(now))
        logs = {
            log: [
                row
                for row, days in zip(rows, delays[log], strict=True)
                if end - timedelta(12) < row["time"] < end - timedelta(days)
            ]
            for log, rows in book.logs.items()
        }
        ads = [row | {"cpe": row["cpe"] and row["cpe"] * (1 + now % 3)} for row in book.ads]
        period = review(**book.tables(ads, **logs), since=day(since), now=day(now), out=tmp_path)
        total.update(by_id(period))
        assert table(tmp_path)[: len(closed)] == closed
        closed = table(tmp_path)
    assert total == pytest.approx(by_id(period, "billed_to_date"))
    assert any(row["adjustment"] > 0 for row in closed)
    assert all(0 <= round(total[row["ad_id"]], 2) <= (row["budget"] or 61) for row in book.ads)
    assert round(sum(total[f"a{k}"] for k in range(3)), 2) <= 61
    for terms, postings in zip(book.ads, period._statements.postings, strict=True):
        for day_number in set(postings["day"]):
            billed = postings[postings["day"] == day_number][["billed", "credits"]].tolist()
            assert sum(map(sum, billed)) <= terms.get("daily_budget", 1e9) + 1e-9
    other = book.tables(
        [row | {"budget": 5.0, "budget_group": None, "group_budget": None} for row in book.ads]
    )
    again = review(**other, since=day(-13), now=day(-9), out=tmp_path)
    assert again["ads"] == [{k: v for k, v in row.items() if k != "ledger"} for row in closed[8:16]]
    assert table(tmp_path) == closed and "--restate" in again["warnings"][-1]


@pytest.mark.parametrize("seed", SEEDS[:3])
def test_late_rows_are_billed_once_where_no_budget_binds(seed, tmp_path):
    book = Book(seed)
    book.ads = [
        {**row, "budget": 1e6, "daily_budget": None, "budget_group": None, "group_budget": None}
        for row in book.ads
    ]
    for rows in book.logs.values():  # which of a user's rows came first would depend on the delays
        rows[:] = [row for row in rows if not row["billed_amount"]]
    early = {log: rows[::2] for log, rows in book.logs.items()}
    first = review(**book.tables(**early), now=day(-6), out=tmp_path)
    second = review(**book.tables(), since=day(-6), now=day(0), out=tmp_path)
    assert_owed(by_id(second, "billed_to_date"), book.owed(day(0)), book)
    views = book.owed(day(-6))["a7"] - by_id(first)["a7"]
    assert by_id(second, "adjustment")["a7"] == pytest.approx(views, abs=0.011) and views > 0.5


def test_a_top_up_leaves_what_was_given_away_and_the_plan_fills_the_rest(tmp_path):
    rows = events("a", range(300), noon(-5))
    bill(ad("a", 100, -6, 0), engaged=rows, now=day(-1), out=tmp_path)
    refund = priced(events("a", [3], noon(-1)), -1)
    tables = {"ads": ads_of(ad("a", 150, -6, 0)), "shown": rows, "now": day(0), "out": tmp_path}
    tables |= {"edges": loners(400), "engaged": pa.concat_tables([priced(rows, None), refund])}
    planned = allocate(**tables, attention_window="1d", **SURE)
    assert column(planned, "billed") == {"a": 99} and planned.run["seeds"] == pytest.approx(
        51, abs=1
    )
    (row,) = review(**tables, since=day(-1))["ads"]
    assert (row["billed"], row["adjustment"], row["given_away"]) == (-1, -1, 0)


@pytest.mark.parametrize("kind, unit", [("cpe", 1.0), ("cpm", 1000.0)])
def test_a_late_row_has_the_price_of_its_own_period(kind, unit, tmp_path):
    def close(price, rows, **settings):
        sold = ad("a", 9_999, -9, 9, **{"cpe": None, kind: price * unit})
        return bill(sold, engaged=rows, shown=rows, **settings)

    moments = [noon(-8), noon(-5), noon(-8), noon(-7), noon(-5), noon(-1)]
    rows = pa.concat_tables(events("a", [user], time) for user, time in enumerate(moments))
    close(1, rows[:1], now=day(-6), out=tmp_path)
    close(10, rows[:2], now=day(-3), out=tmp_path)
    (row,) = close(100, rows, since=day(-3), earlier=tmp_path)["ads"]
    assert (row["billed"], row["adjustment"], row["billed_to_date"]) == (112, 12, 123)


def test_an_engagement_that_was_given_away_is_not_refunded(tmp_path):
    logs = [priced(events("a", range(k, k + 10), noon(k // 10 - 5)), 1) for k in (0, 10)]
    bill(ad("a", 10, -6, 9), engaged=pa.concat_tables(logs), now=day(-2), out=tmp_path)
    refunds = priced(events("a", [0, 15, 16, None], noon(-1)), -1)
    assert by_id(bill(ad("a", 10, -6, 9), engaged=refunds, out=tmp_path)) == {"a": 8}


def test_restating_replaces_only_the_reviewed_ads_from_then_on(tmp_path):
    ads, rows = (
        [ad(name, 100, -9, 9) for name in "ab"],
        [events(n, range(40), noon(-8)) for n in "ab"],
    )
    for now in (-6, -4, -2):
        bill(*ads, engaged=pa.concat_tables(rows), now=day(now), out=tmp_path)
    bill(ads[0], engaged=rows[0][:30], now=day(-6), out=tmp_path, restate=True)
    left = [(row["now"].day, row["ad_id"], row["billed"]) for row in table(tmp_path)]
    assert left == [(1, "a", 30), (1, "b", 40), (3, "b", 40), (5, "b", 40)]


def test_a_month_is_the_sum_of_its_stored_days_and_a_day_cannot_be_cut(tmp_path):
    rows = pa.concat_tables(events("a", [k], noon(k / 2 - 6)) for k in range(12))
    for now in (-3, 0):
        bill(ad("a", 100, -9, 9), engaged=rows, now=day(now), out=tmp_path)
    dearer = ad("a", 100, -9, 9, cpe=5.0)
    assert by_id(bill(dearer, engaged=rows, since=day(-4), out=tmp_path)) == {"a": 8}
    with pytest.raises(InputError, match="cuts in two"):
        bill(dearer, engaged=rows, since=noon(-4.25), out=tmp_path)
    assert len(table(tmp_path)) == 2


def test_a_group_keeps_what_an_ad_that_left_it_was_billed(tmp_path):
    a, b = (ad(name, None, -9, 9, budget_group="g", group_budget=40.0) for name in "ab")
    rows = pa.concat_tables([events("a", range(30), noon(-8)), events("b", range(30), noon(-1))])
    bill(a, b, engaged=rows, now=day(-4), out=tmp_path)
    assert by_id(bill(b, engaged=rows, earlier=tmp_path)) == {"b": 10}
    assert by_id(bill(ad("a", 35, -9, 9), b, engaged=rows, earlier=tmp_path)) == {"a": 30, "b": 10}


def test_rows_outside_the_dates_stay_unbilled_when_an_ad_is_extended(tmp_path):
    rows = pa.concat_tables([events("a", range(5), noon(-30)), events("a", range(5, 9), noon(-9))])
    bill(ad("a", 100, -31, -30), engaged=rows, now=day(-5), out=tmp_path)
    assert by_id(bill(ad("a", 100, -31, 9), engaged=rows, out=tmp_path)) == {"a": 5}


def test_impressions_of_one_date_are_told_apart_by_their_ids():
    shown = events("a", [1, 1, 1, None], noon(-1.5))
    banner = ad("a", 100, -3, 3, cpe=None, cpm=1000.0)
    assert by_id(bill(banner, engaged=NO_ROWS, shown=shown)) == {"a": 2}
    named = shown.append_column("impression_id", pa.array(list("xyyz")))
    assert by_id(bill(banner, engaged=NO_ROWS, shown=named)) == {"a": 3}


def test_an_ad_that_was_never_served_and_a_house_ad_owe_nothing():
    ads = ad("a", 9, -3, 3), ad("b", 9, -3, 3), ad("house", None, -3, 3, cpe=0.0)
    logs = [events(row["ad_id"], range(5), noon(-1)) for row in ads]
    reviewed = bill(*ads, engaged=pa.concat_tables(logs), shown=pa.concat_tables(logs[1:]))
    assert by_id(reviewed) == {"a": 0, "b": 5, "house": 0}
    assert by_id(reviewed, "engagements")["house"] == 5 and "'a'" in reviewed["warnings"][-1]


def test_currencies_are_rounded_to_their_own_units_and_never_added(tmp_path):
    ads = [
        ad(code, 999, -3, 3, cpe=12.5005, currency=code, owner="x")
        for code in ("JPY", "KWD", "USD")
    ]
    rows = pa.concat_tables(events(row["ad_id"], range(7), noon(-2)) for row in ads)
    groups = bill(*ads, engaged=rows, by="owner", now=day(-1), out=tmp_path)["groups"]
    assert {g["currency"]: g["billed"] for g in groups} == {"JPY": 88, "KWD": 87.504, "USD": 87.5}
    with pytest.raises(InputError, match="stored statements are in USD"):
        bill(ads[2] | {"currency": "EUR"}, engaged=rows, out=tmp_path)
    with pytest.raises(InputError, match="`currency` has 'JPY', 'KWD', 'USD'"):
        allocate(loners(10), ads_of(*ads), now=day(0))


def test_a_large_bill_is_exact():
    large = ad("a", 9e11, -3, 3, cpe=1e9 + 0.01, currency="IDR")
    assert by_id(bill(large, engaged=events("a", range(400), noon(-2)))) == {"a": 400_000_000_004}


GROUP = {"budget_group": "spring", "group_budget": 9.0}


@pytest.mark.parametrize(
    ("ads", "settings", "message"),
    [
        ([ad(n, 9, -3, 3, owner=n, **GROUP) for n in "ab"], {"by": "owner"}, "'spring' has ads"),
        ([ad("a", 9, -3, 3)], {"since": day(0)}, "is not before --now"),
        ([ad("a", 9, -3, 3)], {"now": date.today() + timedelta(2)}, "has not come"),
        ([ad("a", 9, -1, 3)], {}, "engaged: nothing can be billed"),
        ([ad("a", 9, -3, 3)], {"engaged": events("a", [1], noon(365))}, "nothing can be billed"),
        ([ad("b", 9, -3, 3)], {}, "nothing can be billed"),
        (
            [ad("a", 9, -3, 3)],
            {"since": day(-1), "engaged": {"ad_id": ["a"], "user_id": [1]}},
            "no `time`",
        ),
    ],
)
def test_a_bill_that_could_be_wrong_is_refused_and_nothing_is_stored(
    ads, settings, message, tmp_path
):
    with pytest.raises(InputError, match=message):
        bill(*ads, **{"engaged": events("a", [1], noon(-2)), "out": tmp_path} | settings)
    assert not (tmp_path / "statements").exists()


def test_statements_of_format_4_open_whole_and_are_closed(tmp_path):
    """They billed `a` 20 and then 30 of its 40 engagements, and `b` all 5 of its own."""
    shutil.copytree(FORMAT_4, tmp_path, dirs_exist_ok=True)
    old = table(tmp_path)
    rows = [
        events("a", range(20), noon(-8)),
        events("a", range(20, 47), noon(-5)),
        events("b", range(5), noon(-5)),
    ]
    ads, logs = (
        [ad("a", 100, -9, 9, cpe=2.0), ad("b", 2, -9, 9)],
        {"engaged": pa.concat_tables(rows)},
    )
    kept = bill(*ads, **logs, now=day(-3), out=tmp_path)["ads"]
    assert [{name: row[name] for name in old[0]} for row in kept] == old[2:]
    for now in (-1, 0):
        period = bill(*ads, **logs, since=day(-3), now=day(now), out=tmp_path)
        assert by_id(period) == {"a": 14, "b": 0}
        assert by_id(period, "adjustment")["a"] == (14 if now == -1 else 0)
        assert by_id(period, "billed_to_date") == {"a": 44, "b": 5}
    assert [{name: row[name] for name in old[0]} for row in table(tmp_path)[:4]] == old
    assert old[0]["now"] == datetime(2026, 4, 1, tzinfo=UTC)


def test_the_hash_by_which_stored_statements_know_a_user_never_changes():
    ids = [pa.chunked_array([[7]]), pa.chunked_array([["7"]]), pa.chunked_array([["ann"]])]
    assert [id_hashes(column)[0] for column in ids] == [
        3965886597279226254,
        3965886597279226254,
        4498481815753912157,
    ]


def test_a_review_stops_if_another_stored_its_ads_meanwhile(tmp_path, monkeypatch):
    sold, logs = ad("a", 50, -9, 5), {"engaged": events("a", range(30), noon(-2)), "out": tmp_path}
    bill(sold, now=day(-3), **logs)
    causes_of = reviews.causes_of

    def overtaken(*arguments):
        monkeypatch.undo()
        bill(sold, now=day(-1), **logs)
        return causes_of(*arguments)

    monkeypatch.setattr(reviews, "causes_of", overtaken)
    with pytest.raises(OSError, match="Another review has just stored"):
        bill(sold, **logs)
    assert [row["billed_to_date"] for row in table(tmp_path)] == [0, 30]
