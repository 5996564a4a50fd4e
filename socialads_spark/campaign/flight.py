"""What has happened so far in a campaign under way, from the ad server's logs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.campaign.ads import Ad, ad_ids
from socialads_spark.campaign.billing import Charges, Tariff, amounts_in, charges_of
from socialads_spark.campaign.clock import Clock
from socialads_spark.network.user_ids import UserIndex
from socialads_spark.progress import counted, name_some
from socialads_spark.sources.columns.checks import (
    EXAMPLES,
    Checked,
    anonymous_warning,
    as_text,
    mask,
)
from socialads_spark.sources.columns.spellings import (
    find_ads,
    flag_rounded,
    flag_shortened,
    id_keys,
)
from socialads_spark.sources.times.parsing import DAY, read_times
from socialads_spark.sources.times.strays import count_days, stray_warning, usual_span

CLOCK_TICKS = (DAY, 3_600, 60, 1)  # seconds; logs round their times to one of these
MISDATED = 0.01  # of a wave's rows; fewer that are dated after it tell of wrong clocks
TICK_SAMPLE = 10_000  # times, which are enough to tell that


class Times(NamedTuple):
    """When the rows of one log happened, for each ad in the order of its users."""

    is_given: bool  # whether there is such a table, empty or not
    seconds: list[np.ndarray]  # since 1970, as logged; NaN if unknown
    tick: float  # to which they are rounded down

    def ages(self, ad: int, now: float) -> np.ndarray:
        """Return the seconds since each row, taking it to be from the middle of its tick."""
        since = now - self.seconds[ad]
        return since - np.minimum(self.tick, since) / 2


class Held(NamedTuple):
    ads: np.ndarray
    users: np.ndarray
    times: np.ndarray

    def users_of(self, ads: Sequence[int]) -> np.ndarray:
        """Return the users of these ads, where the rows are in the order of the ads."""
        runs = self.ads.searchsorted(np.add.outer(ads, (0, 1)))
        return np.concatenate([self.users[begin:end] for begin, end in runs])


NONE_HELD = Held(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


class Late(NamedTuple):
    """The rows of `shown` from `now` on, which are left out of the flight."""

    rows: Held = NONE_HELD  # until the next wave; negative for an unknown ad or user
    beyond: int = 0  # the number of those after that
    counted: Held = NONE_HELD  # the pairs that count against the limits all the same

    @property
    def is_under_way(self) -> bool:
        """Whether the log ends within this wave."""
        return self.beyond < MISDATED * len(self.rows.ads)


NONE_LATE = Late()


@dataclass(frozen=True)
class Flight:
    """The lists have an array for each ad, of its users in the graph, ascending."""

    shown: list[np.ndarray]
    engaged: list[np.ndarray]
    ages: list[np.ndarray]  # of those engagements at the log's end, in seconds; NaN if unknown
    tick: float
    # These three hold the users who are not in the graph too, and the last no ad that has ended.
    engagements: np.ndarray  # [ads]; those within each ad's dates
    billed: np.ndarray  # [ads]; in units of its price, and whatever its budget
    charges: dict[str, Charges]  # of each log
    load: np.ndarray  # [users]; the ads shown to each within the window, with ended ones
    held: Held | None  # those pairs, where there is a window
    pairs_shown: int
    shown_times: Times
    engaged_times: Times
    late: Late = NONE_LATE

    @property
    def has_begun(self) -> bool:
        return bool(self.pairs_shown or self.billed.any())

    def charges_of(self, number: int, ad: Ad) -> Charges:
        return self.charges["shown" if ad.by_impression else "engaged"].of(number)

    def recently_shown(self, ads: Sequence[int]) -> np.ndarray:
        """Return the users who were shown any of these ads within the attention window."""
        if self.held is None:
            return np.concatenate(
                [*(self.shown[ad] for ad in ads), self.late.counted.users_of(ads)]
            )
        return self.held.users_of(ads)

    def is_done(self, ad: int, users: np.ndarray) -> np.ndarray:
        """Whether each has been shown the ad, or has engaged with it."""
        is_done = np.zeros(len(self.load), np.bool_)
        for done in (self.shown[ad], self.engaged[ad], self.late.counted.users_of([ad])):
            is_done[done] = True
        return is_done[users]


@dataclass(frozen=True)
class _Log:
    """Each distinct pair once, by ad and then by user."""

    ad: np.ndarray  # from the number of ads on, those that have ended
    user: np.ndarray  # from the number of users on, strangers
    time: np.ndarray  # of its earliest row
    latest: np.ndarray  # the time of its latest row
    charges: Charges

    def by_ad(self, column: np.ndarray, ads: int, users: int) -> list[np.ndarray]:
        known = self.user < users
        starts = np.searchsorted(self.ad[known], np.arange(1, ads + 1))
        return np.split(column[known], starts)[:ads]

    def times(self, is_given: bool, ads: int, users: int, clock: Clock | None) -> Times:
        return Times(is_given, self.by_ad(self.time, ads, users), _tick(self.time, clock))


def _tick(times: np.ndarray, clock: Clock | None) -> float:
    some = times[:: len(times) // TICK_SAMPLE + 1]
    some = some[np.isfinite(some)]
    if clock and not (some % 900).any() and all(clock.day_start(t) == t for t in np.unique(some)):
        return CLOCK_TICKS[0]  # dates, in the market's zone
    return next((tick for tick in CLOCK_TICKS if not (some % tick).any()), CLOCK_TICKS[-1])


def read_flight(
    shown: Checked | None,
    engaged: Checked | None,
    ads: Sequence[Ad],
    index: UserIndex,
    run_id: str | None,
    warnings: list[str],
    clock: Clock | None = None,
) -> Flight:
    if shown and run_id is not None and "run_id" in shown.rows.column_names and len(shown.rows):
        is_own = mask(pc.equal(as_text(shown.rows["run_id"]), run_id))
        shown = Checked(shown.name, shown.rows.filter(pa.array(~is_own)), shown.faults)
    if shown and len(shown.rows) and not engaged:
        warnings.append(
            "shown: with no --engaged, the earlier waves count as having earned nothing."
        )
    if engaged and len(engaged.rows) and not shown:
        warnings.append(
            "engaged: with no --shown, the earlier waves use up no attention and no --max-seeds, "
            "and their seeds may be planned again. Give the pairs that were served."
        )
    served = _read_log(shown, ads, index, warnings, clock)
    responses = _read_log(engaged, ads, index, warnings, clock)
    count, users = len(ads), len(index.ids)
    engagements, billed = responses.charges.totals(count)
    billed += served.charges.totals(count)[1]
    is_running = billed * [ad.cpe for ad in ads] < [ad.budget for ad in ads]
    ages, tick = _ages(responses, np.flatnonzero(is_running), clock)
    in_window = ~(served.latest < (clock.window_start if clock else -np.inf))
    in_window &= served.user < users
    held = (
        Held(*(own[in_window] for own in (served.ad, served.user, served.latest)))
        if clock and clock.window
        else None
    )
    return Flight(
        served.by_ad(served.user.astype(np.uint32), count, users),
        responses.by_ad(responses.user.astype(np.uint32), count, users),
        responses.by_ad(ages, count, users),
        tick,
        engagements,
        billed,
        {"shown": served.charges, "engaged": responses.charges},
        np.bincount(served.user[in_window], minlength=users)[:users].astype(np.int32),
        held,
        len(served.ad),
        served.times(shown is not None, count, users, clock),
        responses.times(engaged is not None, count, users, clock),
    )


def _ages(responses: _Log, running: np.ndarray, clock: Clock | None) -> tuple[np.ndarray, float]:
    """Return the seconds since each engagement, and the tick to which times are rounded.

    With no clock, only running ads tell the time, so that a paused, finished or unknown ad changes
    nothing for them. An ad whose own log goes on for longer counts back from its own end.
    """
    is_timed = np.isfinite(responses.latest)
    on_the_clock = is_timed & np.isin(responses.ad, running)
    times = responses.latest[on_the_clock if on_the_clock.any() else is_timed]
    tick = _tick(times, clock)
    if clock:  # the last tick that a log can hold begins one before now
        return (clock.now - tick - responses.time).clip(0), tick
    ends = np.full(responses.ad.max(initial=0) + 1, times.max(initial=-np.inf))
    np.fmax.at(ends, responses.ad, responses.latest)
    return ends[responses.ad] - responses.time, tick


def _read_log(
    rows: Checked | None,
    ads: Sequence[Ad],
    index: UserIndex,
    warnings: list[str],
    clock: Clock | None,
) -> _Log:
    if rows is not None:
        given, rows = len(rows.rows), rows.without_anonymous(index.ids)
        if len(rows.rows) < given:
            warnings.append(anonymous_warning(rows.name, given - len(rows.rows), given))
    if rows is None or not len(rows.rows):
        none, no_times = np.empty(0, np.int64), np.empty(0)
        return _Log(none, none, no_times, no_times, Charges(none, none, no_times, no_times))
    listed_ads, user_ids, known_ads = rows.text("ad_id"), rows.user_ids("user_id"), ad_ids(ads)
    ad, ended = _numbered(find_ads(listed_ads, known_ads), listed_ads, len(ads))
    user, strangers = _numbered(index.find(user_ids), user_ids, len(index.ids))
    flag_rounded(rows, "ad_id", pa.chunked_array([ended]), known_ads)
    flag_shortened(rows, pa.chunked_array([ended]))
    flag_rounded(rows, "user_id", pa.chunked_array([strangers]), index.ids)
    times = np.full(len(ad), np.nan)
    if "time" in rows.rows.column_names:
        times = read_times(rows, "time", optional=True)
    logged, times = times, _without_strays(rows, times, ad, warnings)
    is_shown, tariff = rows.name == "shown", Tariff.of(rows.name, ads, clock)
    if len(ended):
        effect = "still count against the limits" if is_shown else "are ignored"
        warnings.append(
            f"{rows.name}: the ads table lacks {name_some(ended.to_pylist())}, whose rows {effect}."
        )
    if len(strangers):
        effect = "count against --max-seeds" if is_shown else "are billed, and spread nothing"
        warnings.append(
            f"{rows.name}: the graph lacks {counted(len(strangers), 'user')}, such as "
            f"{name_some(strangers[:3].to_pylist())}. They {effect}."
        )
    keys = ad << 32 | user
    order = np.argsort(keys)
    # The workers have billed an ended ad for the users of the graph.
    is_over = np.array([*(own.terms.has_ended(clock) for own in ads), True])
    number, is_stranger = ad.clip(max=len(ads)), user >= len(index.ids)
    is_billed = np.append(tariff.is_billed | (not is_shown), False) & ~is_over
    ours = order[(is_billed[number] | (is_stranger & (ad < len(ads))))[order]]
    amounts = np.broadcast_to(amounts_in(rows), len(ad))[ours]
    charges = charges_of(keys[ours], logged[ours], tariff.units(ad[ours], logged[ours], amounts))
    keys, times = keys[order], times[order]
    firsts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    pairs = keys[firsts]
    earliest, latest = (pick.reduceat(times, firsts) for pick in (np.fmin, np.fmax))
    return _Log(pairs >> 32, pairs & 0xFFFFFFFF, earliest, latest, charges)


def _without_strays(
    rows: Checked, times: np.ndarray, ad: np.ndarray, warnings: list[str]
) -> np.ndarray:
    """Make stray times unknown. Their rows still count."""
    start, stop = usual_span([count_days(times)])
    is_stray = (times < start) | (times >= stop)
    # An ad with several rows, all of them far from the other ads', simply ran at another time.
    strays = np.bincount(ad, is_stray)
    is_stray &= ~((strays > 1) & (strays == np.bincount(ad, ~np.isnan(times))))[ad]
    if len(places := np.flatnonzero(is_stray)):
        examples = [(times[at], rows.row_text(at)) for at in places[:EXAMPLES]]
        effect = "Such a row counts, but its time is taken as unknown."
        warnings.append(stray_warning(rows.name, len(places), examples, effect))
    return np.where(is_stray, np.nan, times)


def _numbered(found: np.ndarray, ids: pa.ChunkedArray, count: int) -> tuple[np.ndarray, pa.Array]:
    """Give each id that was not found a number from `count` on. Returns those ids too."""
    others = pc.dictionary_encode(id_keys(ids.filter(pa.array(found < 0))).combine_chunks())
    numbers = found.astype(np.int64)
    numbers[found < 0] = count + others.indices.fill_null(0).to_numpy().astype(np.int64)
    return numbers, others.dictionary
