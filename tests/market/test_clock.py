"""Days and waves in every zone of the tz database, around the changes of its clocks."""

import random
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from socialads_spark.campaign.clock import Clock

DAY, EPOCH = 86_400, date(1970, 1, 1)
FIRST = datetime(2024, 1, 1, tzinfo=UTC).timestamp()


def date_at(moment, zone):
    """The truth: Python's own conversion from UTC, which the clock does not use for days."""
    return (datetime.fromtimestamp(moment, zone).date() - EPOCH).days


def changes(zone):
    """The days, from 2024 to 2028, in which a zone's offset changes."""

    def offset(day):
        return datetime.fromtimestamp(FIRST + day * DAY, zone).utcoffset()

    weeks = [day for day in range(0, 5 * 365, 7) if offset(day) != offset(day + 7)]
    days = (day for week in weeks for day in range(week, week + 7))
    return [FIRST + day * DAY for day in days if offset(day) != offset(day + 1)]


def moments_of_interest():
    rng = random.Random(0)
    for name in sorted(available_timezones()):
        zone = ZoneInfo(name)
        for moment in [*changes(zone), FIRST + rng.randrange(5 * 365) * DAY]:
            yield zone, moment, rng


def test_days_and_waves_follow_each_zones_calendar():
    odd_days = 0
    for zone, moment, rng in moments_of_interest():
        case, clock = (zone.key, moment), Clock(moment, DAY, 2 * DAY, zone)
        times = moment + np.array([900.0 * rng.randrange(-96, 192) for _ in range(12)])
        dates = [date_at(time, zone) for time in times]
        assert clock.days_of(times).tolist() == dates == [*map(clock.day_of, times)], case
        assert (np.diff([clock.days(time) for time in np.unique(times)]) > 0).all(), case

        first = date_at(moment, zone) - 2
        starts = [clock.start_of(day) for day in range(first, first + 6)]
        for day, start in enumerate(starts, first):
            assert (date_at(start - 1, zone), date_at(start, zone)) == (day - 1, day), case
        odd_days += set(np.diff(starts)) != {DAY}
        for k in range(1, 5):  # each wave is made anew, as each day's run makes it
            wave = Clock(starts[k], DAY, 2 * DAY, zone)
            assert (wave.window_start, wave.end) == (starts[k - 1], starts[k + 1]), case
            assert wave.moment.timestamp() == wave.now == wave.midnight, case
            assert wave.days(wave.end) == 1 and wave.horizon == wave.end - wave.now, case
        daily, hourly = (Clock(starts[0], span, None, zone) for span in (DAY, 3600))
        for k, start in enumerate(starts):
            assert [daily.waves_before(start + more) for more in (0, 1)] == [k, k + 1], case
        assert hourly.waves_before(starts[-1]) == np.ceil((starts[-1] - starts[0]) / 3600), case
    assert odd_days > 1000


def test_unknown_and_endless_times_have_no_day():
    clock = Clock(FIRST, DAY, None, ZoneInfo("Pacific/Apia"))
    times = np.array([np.nan, np.inf, -np.inf])
    np.testing.assert_array_equal(clock.days_of(times), times)
    assert clock.days_of(np.empty(0)).size == 0
    skipped = (date(2011, 12, 30) - EPOCH).days  # Samoa had no such date
    around = clock.start_of(skipped) + np.array([-1.0, 0, timedelta(hours=23).seconds])
    assert clock.days_of(around).tolist() == [skipped - 1, skipped + 1, skipped + 1]
