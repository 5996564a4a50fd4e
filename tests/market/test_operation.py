"""Reruns, growing logs, and the tables of a market as people have them."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import openpyxl
import pyarrow as pa
import pytest

from socialads_spark import InputError, allocate, read_run
from socialads_spark.campaign import filtering
from socialads_spark.campaign import logs as log_reading
from tests.support.command import socialads
from tests.support.markets import SURE, ad, ads_of, column, day, events, loners, noon, wave
from tests.support.stars import pairs, saved

ADS = ad("a", 120, -2, 3, ctr=0.5), ad("b", 60, 0, 2, ctr=0.5)


def logs_until(last):
    rows = [events("a", range(20 * k + 40, 20 * k + 60), noon(k)) for k in range(-2, last + 1)]
    return {"shown": pa.concat_tables(rows), "engaged": pa.concat_tables(r[:9] for r in rows)}


def test_an_old_day_sees_only_its_own_logs_and_does_not_become_the_latest(tmp_path):
    then = wave(600, *ADS, **logs_until(-1), ctr_deviation=0.3)
    wave(600, *ADS, on=2, **logs_until(1), out=tmp_path, run_id="later")
    again = wave(600, *ADS, **logs_until(1), ctr_deviation=0.3, out=tmp_path, run_id="old")
    assert pairs(again.allocations) == pairs(then.allocations) != []
    assert column(again, "spent") == {"a": 18, "b": 0}
    assert read_run(tmp_path).run["run_id"] == "later"
    assert read_run(tmp_path, "old").run["now"] == datetime(2026, 4, 7, tzinfo=UTC)


@pytest.mark.parametrize("evidence", ["a later wave", "its impressions", None])
def test_a_rerun_replaces_a_wave_only_until_it_is_served(evidence, tmp_path):
    first = wave(600, *ADS, **logs_until(-1), out=tmp_path, run_id="x")
    if evidence == "a later wave":
        wave(600, *ADS, on=1, **logs_until(-1), out=tmp_path, run_id="y")
    logs = logs_until(0 if evidence == "its impressions" else -1)
    wave(600, ADS[0] | {"budget": 300}, ADS[1], **logs, out=tmp_path, run_id="x")
    is_kept = pairs(read_run(tmp_path, "x").allocations) == pairs(first.allocations)
    assert is_kept == bool(evidence)


def test_the_rows_of_ended_ads_do_not_reach_the_driver(tmp_path, monkeypatch):
    rng, logs, collected = np.random.default_rng(0), logs_until(-1), {}
    ended = [ad(f"old{k}", 900, -40, -30) for k in range(5)]
    users = {row["ad_id"]: rng.integers(0, 610, 500).tolist() for row in ended}
    history = pa.concat_tables(events(name, users[name], noon(-35)) for name in users)
    history = pa.concat_tables([history, events("unlisted", range(300), noon(-90))])
    for name, rows in logs.items():
        mixed = pa.concat_tables([rows, history]).take(rng.permutation(len(rows) + len(history)))
        for start in range(0, len(mixed), 700):
            saved(mixed[start : start + 700], tmp_path / name / f"{start}.parquet")

    def counting(name, source, faults, collect=log_reading.collect):
        collected[name] = collect(name, source, faults)
        return collected[name]

    monkeypatch.setattr(filtering, "TASK_ROWS", 700)
    monkeypatch.setattr(log_reading, "collect", counting)
    result = wave(600, *ADS, *ended, **{name: tmp_path / name for name in logs})
    strangers = sum(user >= 600 for own in users.values() for user in own)
    assert len(collected["shown"].rows) == len(logs["shown"])
    assert len(collected["engaged"].rows) == len(logs["engaged"]) + strangers
    assert column(result, "spent") == {"a": 18, "b": 0} | {k: len(set(users[k])) for k in users}
    assert pairs(result.allocations) == pairs(wave(600, *ADS, **logs).allocations)


@pytest.mark.parametrize(
    ("changes", "settings", "words"),
    [
        ({"start": "next week"}, {}, ["ads: `start` is not a time", "'next week'"]),
        ({"start": "03/04/2026"}, {}, ["`start` may have the day or the month first"]),
        ({"end": day(-3)}, {}, ["`end` is not after `start`", "2026-04-04"]),
        ({"end": None}, {}, ["`end` is not given", "daily_budget"]),
        ({"end": "9999-12-31"}, {}, ["`end` is not given"]),
        ({"budget": None}, {}, ["`budget` is null", "daily_budget"]),
        ({"priority": 0}, {}, ["`priority` is zero"]),
        ({"pacing": "wild"}, {}, ["`pacing` is neither even nor asap", "'wild'"]),
        (
            {"audience": "runers"},
            {"audiences": [{"audience": "runners", "user_id": 1}]},
            ["`audience` is an unknown audience", "'runers'", "'runners'"],
        ),
        (
            {},
            {"user_table": [{"user_id": 1, "visit_rate": 30}]},
            ["users: `visit_rate` is outside [0, 1]", "visit_rate=30"],
        ),
        ({}, {"user_table": [{"user_id": 1, "visits": 1}]}, ["`attention` is missing"]),
        ({}, {"shown": [{"ad_id": "a", "user_id": 1}]}, ["shown: column `time` is missing"]),
        ({}, {"shown": events("a", [1], None)}, ["shown: `time` is null"]),
        ({}, {"waves_left": 2}, ["leave out --waves-left"]),
        ({}, {"now": "yesterday"}, ["--now 'yesterday'", "2026-04-07"]),
        ({}, {"now": None}, ["--attention-window needs --now"]),
        ({}, {"attention_window": "6h"}, ["at least --wave-length"]),
    ],
)
def test_bad_input_is_refused_by_name_and_nothing_is_written(changes, settings, words, tmp_path):
    with pytest.raises(InputError) as refusal:
        wave(10, ad("a", 5, 0, 1) | changes, **settings, out=tmp_path / "lake")
    assert [word for word in words if word not in str(refusal.value)] == [], str(refusal.value)
    assert not (tmp_path / "lake").exists()


def test_without_the_flags_the_terms_stop_the_run_until_they_are_set_aside(tmp_path):
    junk = {"start": "soon", "daily_budget": "a lot", "priority": "high", "audience": "all"}
    ads = saved(ads_of(ad("a", 4, last=-9) | junk), tmp_path / "ads.csv")
    shown = [{"ad_id": "b", "user_id": 0, "time": "at dawn"}]
    logs = {"shown": shown, "engaged": events("a", [], None)}
    with pytest.raises(InputError, match=r"(?s)`end` cannot be kept without --now.*--audiences"):
        allocate(loners(10), ads, **logs)
    aside = {f"ads.{name}": "none" for name in ("start", "end", "daily_budget", "audience")}
    run = allocate(loners(10), ads, **logs, columns=aside).run
    assert (run["seeds"], run["now"], run["forecast_billing"]) == (4, None, None)


@pytest.mark.parametrize(
    ("end", "is_live"),
    [
        *((text, True) for text in ("2026-04-07", "7 Apr 2026", "20260407", "2026-04-07 00:01")),
        *((text, False) for text in ("2026-04-06", "2026-04-07T00:00:00Z", "1775520000")),
        (20260407, True),
    ],
)
def test_a_date_is_the_last_day_and_a_time_the_moment_of_stopping(end, is_live):
    result = wave(10, ad("a", 4, None) | {"end": end})
    assert result.run["seeds"] == 4 * is_live


@pytest.mark.parametrize("end", [datetime(2026, 4, 7), "2026-04-07 00:00:00"])
def test_an_end_at_midnight_with_no_zone_is_settled_by_the_user(end):
    row = ad("a", 4, None) | {"end": end}
    with pytest.raises(InputError, match="--sheet midnight=date"):
        wave(10, row)
    assert [wave(10, row, sheet={"midnight": m}).run["seeds"] for m in ("date", "time")] == [4, 0]


def test_the_spellings_of_an_audience_are_one_unless_the_ads_tell_them_apart():
    members = {"audience": ["runners", "RUNNERS", "Runners.", "walkers"], "user_id": [1, 2, 3, 4]}
    result = wave(10, ad("a", 9, audience="runners"), audiences=members)
    assert pairs(result.allocations) == [("a", 1), ("a", 2), ("a", 3)]
    assert any("'RUNNERS', 'Runners.' was read as" in text for text in result.run["warnings"])
    ads = ad("a", 9, audience="runners"), ad("b", 9, audience="RUNNERS")
    assert ("b", 2) in pairs(wave(10, *ads, audiences=members).allocations)


def test_old_rows_of_a_misspelt_ad_stop_the_run():
    logs = {name: events("SHOES", [1], noon(-9)) for name in ("shown", "engaged")}
    with pytest.raises(InputError, match="'SHOES' looks like 'shoes'"):
        wave(10, ad("shoes", 4), **logs)


def test_a_workbooks_dates_are_whole_days(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Ad", "Budget", "CPE", "Start date", "End date"], ["a", 4, 1, day(-1), day(0)]):
        book.active.append(row)
    book.save(tmp_path / "ads.xlsx")
    assert allocate(loners(10), tmp_path / "ads.xlsx", now=day(0), **SURE).run["seeds"] == 4


def test_an_ads_days_are_those_of_the_zone_of_now():
    tokyo = timezone(timedelta(hours=9))
    seeds = [
        wave(10, ad("a", 4), now=datetime(2026, 4, number, tzinfo=tokyo)).run["seeds"]
        for number in (6, 7, 8)
    ]
    assert seeds == [0, 4, 0]


def test_an_ad_that_no_wave_begins_in_is_told_so():
    short = ad("a", 4) | {"start": noon(0), "end": noon(0) + timedelta(hours=2)}
    assert column(wave(10, short), "behind_because") == {"a": "dates"}


def test_the_command_takes_flags_and_a_config_alike(tmp_path):
    tables = {"edges": loners(600), "ads": ads_of(*ADS), **logs_until(-1)}
    tables["audiences"] = pa.table({"audience": ["x"], "user_id": [1]})
    flags = [f"--{name}={saved(rows, tmp_path / f'{name}.csv')}" for name, rows in tables.items()]
    config = tmp_path / "market.toml"
    config.write_text(
        'now = 2026-04-07\nwave_length = "12h"\nattention_window = "2d"\nmax_seeds_per_wave = 30'
    )
    given = "--now=2026-04-07 --wave-length=12h --attention-window=2d --max-seeds-per-wave=30"
    by_flags, by_config = (
        socialads("allocate", *flags, f"--out={tmp_path / 'lake'}", "--json", *words).json
        for words in (given.split(), [f"--config={config}"])
    )
    assert by_flags["run"]["settings"] == by_config["run"]["settings"]
    assert (by_flags["run"]["objective"], by_flags["run"]["seeds"]) == ("risk", 30)
    assert by_flags["run"]["now"] == "2026-04-07T00:00:00+00:00"
    printed = socialads("allocate", *flags, f"--out={tmp_path / 'lake'}", f"--config={config}").out
    config.write_text('attention_window = "2d"')  # as the DAG's, which gives --now to one task
    assert read_run(tmp_path / "lake", config=config).run["seeds"] == 30
    assert "Forecast" in printed and "is forecast to bill" in printed
