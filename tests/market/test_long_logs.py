"""Logs that are far longer than a day needs, and runs that start after their wave has."""

import re
from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake

from socialads_spark import InputError, review
from tests.support.command import socialads
from tests.support.markets import ad, ads_of, column, day, events, loners, noon, wave
from tests.support.stars import pairs

ADS = ad("live", 300, -3, 2), ad("old", 50, -60, -50)
UNSET = datetime(1970, 1, 1, tzinfo=UTC)
DAYS = [events("old", range(5 * k, 5 * k + 5), noon(k - 60)) for k in range(10)] + [
    events("live", range(100, 130), noon(-3)),
    events("live", range(130, 160), noon(-1)),
]
LOG = pa.concat_tables(DAYS)


def stored(form, folder):
    folder.mkdir()
    for number, rows in enumerate(DAYS):
        if form == "delta":
            write_deltalake(folder, rows, mode="append")
        else:
            pq.write_table(rows, folder / f"{number}.parquet")
    return folder


@pytest.mark.parametrize("form", ["delta", "parquet"])
def test_days_from_before_every_live_ad_are_not_read_and_change_nothing(form, tmp_path):
    result = wave(600, *ADS, shown=stored(form, tmp_path / "shown"), engaged=LOG)
    whole = wave(600, *ADS, shown=LOG, engaged=LOG)
    assert pairs(result.allocations) == pairs(whole.allocations) != []
    assert column(result, "spent") == column(whole, "spent") == {"live": 60, "old": 50}
    assert result.run["inputs"]["shown"]["rows"] == 60


@pytest.mark.parametrize("log", ["shown", "engaged"])
def test_a_time_that_was_never_set_stops_the_run_until_it_is_left_out(log):
    logs = {"shown": LOG, "engaged": LOG, log: pa.concat_tables([LOG, events("live", [7], UNSET)])}
    with pytest.raises(InputError, match=f"{log}: `time` is before the year 2000") as refusal:
        wave(600, *ADS, **logs)
    remedy = re.search('--where "(.*)"', str(refusal.value))[1]
    assert column(wave(600, *ADS, **logs, where=remedy), "spent")["live"] == 60


@pytest.mark.parametrize("log", ["shown", "engaged"])
@pytest.mark.parametrize("days", [-3, -0.6])
def test_a_row_of_no_ad_stops_a_plan_and_a_bill_whatever_its_age(log, days):
    nameless = events("live", [7], noon(days)).set_column(0, "ad_id", pa.nulls(1, pa.string()))
    logs = {"shown": LOG, "engaged": LOG, log: pa.concat_tables([LOG, nameless])}
    with pytest.raises(InputError, match=f"^{log}: `ad_id` is null in 1 row"):
        wave(600, *ADS, **logs)
    with pytest.raises(InputError, match=f"^{log}: `ad_id` is null in 1 row"):
        review(loners(600), ads_of(*ADS), now=day(0), **logs)
    mended = wave(600, *ADS, **logs, where=f"{log}:ad_id is not null")
    assert column(mended, "spent")["live"] == 60


def test_the_files_of_those_days_are_not_even_opened(tmp_path):
    write_deltalake(tmp_path, DAYS[0])
    (old,) = tmp_path.glob("*.parquet")
    write_deltalake(tmp_path, DAYS[-1], mode="append")
    old.write_bytes(b"broken")
    assert wave(600, *ADS, shown=tmp_path, engaged=LOG).run["inputs"]["shown"]["rows"] == 30


@pytest.mark.parametrize(
    ("ads", "settings"),
    [
        (ADS, {"attention_window": None}),
        (ADS, {"max_seeds": 500}),
        ((ad("live", 300, None, 2), ADS[1]), {}),
        ((ADS[0], ADS[1] | {"cpe": None, "cpm": 1000.0}), {}),
    ],
    ids=["no window", "a limit on all seeds", "no start", "billed by impressions"],
)
def test_all_days_are_read_where_old_rows_count(ads, settings, tmp_path):
    result = wave(600, *ads, shown=stored("delta", tmp_path / "shown"), engaged=LOG, **settings)
    assert result.run["inputs"]["shown"]["rows"] == len(LOG)


MORNING = noon(0) - timedelta(hours=3)


@pytest.mark.parametrize("window", ["1d", None])
def test_a_run_that_starts_late_keeps_every_limit_and_says_so(window):
    ads = ad("a", 900, exclusion_group="g"), ad("b", 900, exclusion_group="g"), ad("c", 900)
    shown = pa.concat_tables(
        [events("a", range(50), MORNING), *(events(x, range(50, 80), MORNING) for x in "xyz")]
    )
    logs = {"shown": shown, "engaged": shown[:0], "attention_window": window}
    result = wave(100, *ads, attention=3, **logs)
    planned = pairs(result.allocations)
    assert {name for name, user in planned if user < 50} == {"c"}
    assert not [user for _, user in planned if 50 <= user < 80]
    assert any("under way" in warning for warning in result.run["warnings"])
    assert wave(100, *ads, attention=3, max_seeds_per_wave=150, **logs).run["seeds"] == 10


@pytest.mark.parametrize(("later_rows", "seeds"), [(1, 100), (150, 300)])
def test_one_row_with_a_wrong_clock_does_not_make_a_wave_look_over(later_rows, seeds):
    shown = pa.concat_tables(
        [events("x", range(200), MORNING), events("x", range(later_rows), noon(1))]
    )
    assert wave(300, ad("a", 900), shown=shown, engaged=shown[:0]).run["seeds"] == seeds


def test_a_wave_that_is_planned_again_elsewhere_stays_as_it_was(tmp_path):
    empty = events("a", [], MORNING)
    first = wave(100, ad("a", 60), shown=empty, engaged=empty, out=tmp_path / "real")
    served = events("a", first.allocations["user_id"].to_pylist(), MORNING)
    logs = {"shown": served, "engaged": served}
    again = wave(100, ad("a", 60), **logs, earlier=tmp_path / "real", out=tmp_path / "trial")
    assert pairs(again.allocations) == pairs(first.allocations)


@pytest.mark.parametrize(("command", "flag"), [("allocate", "engaged"), ("evaluate", "allocation")])
def test_a_table_that_is_given_twice_is_refused(command, flag, tmp_path):
    words = [command, "--edges=e", "--ads=a", f"--{flag}", "one.csv", f"--{flag}=two.csv"]
    failed = socialads(*words, f"--out={tmp_path}")
    assert failed.code == 2 and f"--{flag} is given twice" in failed.err
