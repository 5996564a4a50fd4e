"""Times in every form, against Python's own calendar."""

from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from socialads_spark.errors import InputError
from socialads_spark.sources.columns.checks import Checked, Faults
from socialads_spark.sources.times.parsing import date_orders, read_times

MOMENT = datetime(2026, 3, 25, 21, 30, 15, tzinfo=UTC)
SECONDS = MOMENT.timestamp()
MIDNIGHT = datetime(2026, 3, 25, tzinfo=UTC).timestamp()


def read(values, **options):
    faults = Faults()
    seconds = read_times(Checked("actions", pa.table({"time": values}), faults), "time", **options)
    faults.raise_any()
    return seconds.tolist()


@pytest.mark.parametrize(
    "values",
    [
        *(pa.array([MOMENT], pa.timestamp(unit, "UTC")) for unit in ("s", "ms", "us", "ns")),
        pa.array([MOMENT], pa.timestamp("us", "Asia/Tokyo")),
        [MOMENT.replace(tzinfo=None)],
        *([int(SECONDS) * ticks] for ticks in (1, 10**3, 10**6, 10**9)),
        [SECONDS],
        [Decimal(int(SECONDS))],
        [f"{SECONDS:.0f}"],
        [f" {SECONDS:.0f}000 "],
        pa.array(["2026-03-25T21:30:15Z"]).dictionary_encode(),
        ["2026-03-25 21:30:15"],
        ["2026-03-26T03:00:15+05:30"],
        ["2026-03-25 16:30:15.000000000 -0500"],
        ["2026-03-25 21:30:15 UTC"],
        ["2026/3/25 21:30:15"],
        ["20260325T213015Z"],
        ["25.03.2026 21:30:15"],
        ["3/25/26 9:30:15 PM"],
        ["Wed Mar 25 21:30:15 +0000 2026"],
        ["Wed, 25 Mar 2026 21:30:15 GMT"],
        ["March 25, 2026 9:30:15 pm"],
        ["March 25, 2026 at 9:30:15 p.m."],
        ["3/25/2026, 9:30:15\u202fPM"],
        ["2026-03-25 22:30:15.000 Europe/Berlin"],
        ["2026-03-25 17:30:15 America/New_York"],
        ["2026-03-25T22:30:15+01:00[Europe/Berlin]"],
        ["2026-03-25 16:30:15 -0500 CDT"],
        ["2026-03-26 01:30:15 +0400 +04 m=+0.000012"],
        ["Wed Mar 25 22:30:15 CET 2026"],
        ["Wed Mar 25 2026 22:30:15 GMT+0100 (Central European Standard Time)"],
        ["Mar 25, 2026, 2:30:15 PM PDT"],
        ["Mar 25, 2026, 11:30:15 PM GMT+2"],
        ["[25/Mar/2026:22:30:15 +0100]"],
        ["25-MAR-26 09:30:15.000000 PM"],
        ["2026-Mar-25 21:30:15"],
        ["20260325 21:30:15"],
        [20260325213015],
        [639100710150000000],  # .NET's ticks
        ["20260325213015"],
        [20260325213015000],
        [[MOMENT]],
    ],
)
def test_every_form_of_a_moment(values):
    assert read(values) == [SECONDS]


@pytest.mark.parametrize(
    "values",
    [
        [date(2026, 3, 25)],
        pa.array([date(2026, 3, 25)], pa.date64()),
        ["2026-03-25"],
        [20260325],
        ["20260325"],
        ["25-Mar-2026"],
        ["25-Mar-26"],
        ["March 25th, 2026"],
        ["2026年3月25日"],
        ["3/25/2026 12:00 AM"],
    ],
)
def test_a_date_is_its_midnight(values):
    assert read(values) == [MIDNIGHT]


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.datetimes(datetime(1975, 1, 1), datetime(2200, 1, 1)), st.integers(-720, 840))
def test_forms_may_be_mixed_in_a_column(moment, minutes):
    moment = moment.replace(tzinfo=timezone(timedelta(minutes=minutes)))
    naive = moment.astimezone(UTC).replace(tzinfo=None)
    texts = [moment.isoformat(), str(naive), repr(moment.timestamp())]
    assert read(texts) == pytest.approx([moment.timestamp()] * 3, abs=1e-5, rel=0)


def test_digits_that_spell_a_date_and_a_clock():
    assert read([2026032521, 2026032500]) == [MIDNIGHT + 21 * 3600, MIDNIGHT]
    assert read([202603252130]) == [SECONDS - 15]
    assert read([20260325, 20260326, 0, 99991231])[:3] == [MIDNIGHT, MIDNIGHT + 86400, 0]
    assert read([1711121314]) == [1711121314]  # and not 12 November 2017, 13:14


def test_small_numbers_are_seconds():
    assert read([0, 7, 20260325, 20269999]) == [0, 7, 20260325, 20269999]


def test_one_row_settles_the_order_of_all():
    assert read(["04/03/2026", "25/03/2026"]) == [MIDNIGHT - 21 * 86400, MIDNIGHT]
    assert read(["03/04/2026", "03/25/2026"]) == [MIDNIGHT - 21 * 86400, MIDNIGHT]
    orders = date_orders(pa.chunked_array([["25/03/2026"]]))
    assert read(["04/03/2026"], orders=orders) == [MIDNIGHT - 21 * 86400]


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (["03/04/2026", "05/04/2026"], "may have the day or the month first.*\n.*03/04/2026"),
        (["25/03/2026", "03/25/2026"], "day first in some rows and the month first in others"),
        (["30/02/2026", "25/03/202", "epoch"], "is not a time in 3 rows"),
        (["25-MAR-26 09.30.15", "Mar 25 2026 9:30:15:000PM"], "is not a time in 2 rows"),
        (["2026-02-30"], "is not a time in 1 row.*\n.*2026-02-30"),
        (["2026-03-25 21:30 CST", "yesterday", "25 Foo 2026"], "is not a time in 3 rows"),
        (["46085.3958", "46086.75"], "spreadsheet's count of days in 2 rows"),
        ([26040112, 26040200], "looks like YYMMDDhh, with a two-digit year"),
        (["260401123005"], "looks like YYMMDDhhmmss"),
        ([20260301090000 + n for n in range(20)] + [20260231090000], "is not a time in 1 row"),
        (["2026-03-25 21:30 IST", "2026-03-25 21:30 Mars/Olympus"], "in 2 rows.*names several"),
        ([46085.3958, 46086.0], "spreadsheet's count of days in 2 rows"),
        (pa.array([10**12], pa.timestamp("s", "UTC")), "is not a time in 1 row"),
        ([np.inf], "is not a time"),
        ([None, 5], "is null in 1 row"),
        (["", "2026-03-25"], "is null in 1 row"),
        ([True], "is of type bool"),
    ],
)
def test_faults_name_their_cause(values, words):
    with pytest.raises(InputError, match=f"actions: `time` .*{words}"):
        read(values)


def test_optional_times_may_be_null():
    for values in ([None, MOMENT], [" ", "2026-03-25 21:30:15 UTC"], [np.nan, SECONDS]):
        np.testing.assert_equal(read(values, optional=True), [np.nan, SECONDS])
    assert read(pa.array([], pa.string())) == []


def test_an_offset_and_a_zones_name_have_opposite_signs():
    times = read(["2026-03-25 12:00:00 GMT+5", "2026-03-25 12:00:00 Etc/GMT+5"])
    assert times == [MIDNIGHT + 7 * 3600, MIDNIGHT + 17 * 3600]
