"""How late the two logs are: by what earlier runs missed of them, and by a sudden silence."""

from typing import NamedTuple

import numpy as np

from socialads_spark.campaign.day import Day
from socialads_spark.campaign.delivery_log import Times
from socialads_spark.diffusion.lateness import Lateness
from socialads_spark.selection.ordering import weighted_median
from socialads_spark.sources.times.parsing import DAY

LAGS = np.append(0, np.geomspace(60, 7 * DAY, 96))  # seconds; the mean lags that are tried
AGES = np.append(0, np.geomspace(60, 28 * DAY, 48))  # bound the bins of rows before a run
SURPRISE = 14  # a silence whose chance is under e to minus this, one in a million, is a stall


class Feeds(NamedTuple):
    shown: Lateness = Lateness()
    engaged: Lateness = Lateness()
    click_delay: float = 0.0  # the mean seconds from an impression to its click

    @property
    def clicks(self) -> Lateness:
        """How late a click is in the log, counted from its impression."""
        return self.engaged._replace(lag=self.engaged.lag + self.click_delay)

    def clicks_logged(self, ages: np.ndarray) -> np.ndarray:
        """Return the chance that the log holds the click, if any, of logged impressions.

        Rows come in batches, so where an impression has arrived, its click more likely has.
        """
        return np.minimum(self.clicks.logged(ages) / self.shown.logged(ages).clip(1e-9), 1)

    def stalls(self, longer_than: float) -> dict[str, float]:
        """Return the seconds for which each stalled log has been silent."""
        logs = {"shown": self.shown, "engaged": self.engaged}
        return {name: log.silence for name, log in logs.items() if log.silence > longer_than}


def read_feeds(day: Day) -> Feeds:
    delivery = day.delivery
    of_shown, of_engaged = (
        _lag(day, "shown", delivery.shown_times),
        _lag(day, "engaged", delivery.engaged_times),
    )
    # Where the earlier runs tell of one log alone, the other is taken to be like it.
    known = [lag for lag in (of_shown, of_engaged, day.priors.log_lag_seconds) if lag is not None]
    shown, engaged = (Lateness(known[0] if lag is None else lag) for lag in (of_shown, of_engaged))
    medians = [np.median(waits) for ad in day.running if len(waits := click_delays(day, ad)[1])]
    feeds = Feeds(shown, engaged, max(float(np.median(medians or [0])), 0) / np.log(2))
    shown, engaged = _shown_stall(day, shown), _engaged_stall(day, feeds)
    assert day.clock
    if (
        shown.silence > engaged.silence
        and _last_row(day, delivery.engaged_times) <= day.clock.now - shown.silence
    ):
        engaged = _silent_for(feeds.engaged, shown.silence)  # no impression could show it missing
    return feeds._replace(shown=shown, engaged=engaged)


def click_delays(day: Day, ad: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the last impression of each user who engaged, as a place, and how long after it."""
    delivery = day.delivery
    shown, engaged = delivery.shown[ad], delivery.engaged[ad]
    places = np.searchsorted(shown, engaged, "right") - 1
    is_seed = shown[places] == engaged if len(shown) else np.zeros(len(engaged), np.bool_)
    places = places[is_seed]
    delays = delivery.engaged_times.seconds[ad][is_seed] - delivery.shown_times.seconds[ad][places]
    return places[np.isfinite(delays)], delays[np.isfinite(delays)]


def _lag(day: Day, name: str, times: Times) -> float | None:
    """Return the mean lag that explains the rows which earlier runs lacked; None if none tells.

    Each run gives its own figure, and their median is not moved by one stall.
    """
    assert day.clock
    if not (day.earlier and times.is_given):
        return None
    nows, notes = (
        np.array([w.now for w in day.earlier]),
        np.array([w.notes[name] for w in day.earlier]),
    )
    counts, missed = np.zeros((len(nows), len(AGES) - 1)), np.zeros(len(nows))
    for ad in day.running:
        if len(seconds := times.seconds[ad]) and not np.isnan(seconds).any():
            before = np.sort(seconds + times.tick / 2).searchsorted(nows[:, None] - AGES)
            counts -= np.diff(before) * np.isfinite(notes[:, ad, None])
            missed += np.nan_to_num(before[:, 0] - notes[:, ad])
    ages, lags, weights = (AGES[1:] + AGES[:-1]) / 2, [], []
    for now, rows, count in zip(nows, counts, missed, strict=True):
        by_then, by_now = (
            -np.expm1(-(ages + s) / LAGS[1:, None]) for s in (0, day.clock.now - now)
        )
        expected = np.append(0, np.sum(rows * (1 - by_then / by_now), axis=1))
        recent = rows[ages < day.clock.wave].sum()
        if recent and count < expected[-1]:  # no lag explains more, as when history was loaded
            lags.append(float(np.interp(count, expected, LAGS)) if count > 0 else 0.0)
            weights.append(recent)
    return weighted_median(np.array(lags), np.array(weights)) if lags else None


def _shown_stall(day: Day, usual: Lateness) -> Lateness:
    """Return how late `shown` is, if whole waves were planned since its last row."""
    assert day.clock
    last, now = _last_row(day, day.delivery.shown_times), day.clock.now
    silent = [wave for wave in day.earlier if wave.now >= last]
    if not silent or last == -np.inf:
        return usual
    rows = np.array([len(day.delivery.shown[ad]) for ad in day.running]).sum()
    visits = [np.nansum(wave.notes["visits"][day.running]) for wave in day.earlier]
    shares = usual.logged(
        np.array([now - w.now - min(w.length, now - w.now) / 2 for w in day.earlier])
    )
    before, after = np.sum(visits[: -len(silent)]), np.sum((visits * shares)[-len(silent) :])
    is_stalled = rows * np.log1p(after / max(before, rows)) > SURPRISE
    return _silent_for(usual, now - silent[0].now) if is_stalled else usual


def _engaged_stall(day: Day, feeds: Feeds) -> Lateness:
    """Return how late `engaged` is, if the impressions since its last row were due some."""
    assert day.clock
    delivery, now, surprise = day.delivery, day.clock.now, 0.0
    last = _last_row(day, delivery.engaged_times)
    for ad in day.running:
        is_later = delivery.shown_times.seconds[ad] >= last
        if is_later.any() and not is_later.all():
            after = feeds.clicks_logged(delivery.shown_times.ages(ad, now)[is_later]).sum()
            surprise += len(click_delays(day, ad)[0]) * np.log1p(after / np.sum(~is_later))
    return _silent_for(feeds.engaged, now - last) if surprise > SURPRISE else feeds.engaged


def _last_row(day: Day, times: Times) -> float:
    """Return the end of the tick of the running ads' latest row."""
    lasts = (np.fmax.reduce(times.seconds[ad], initial=-np.inf) for ad in day.running)
    return float(max(lasts, default=-np.inf)) + times.tick


def _silent_for(usual: Lateness, seconds: float) -> Lateness:
    return Lateness(max(usual.lag - seconds, 0.0), max(seconds, 0.0))
