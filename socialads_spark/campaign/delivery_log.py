"""What has happened so far in a campaign under way, from the ad server's logs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from socialads_spark.campaign.ads import Ad, ad_ids
from socialads_spark.campaign.billing.account import Account, totals
from socialads_spark.campaign.billing.budgets import is_spent
from socialads_spark.campaign.billing.posting import Billable, bill
from socialads_spark.campaign.billing.rows import (
    Rows,
    amounts_of,
    impression_keys,
    rows_at,
    stage_by_ad,
)
from socialads_spark.campaign.campaign import Campaign
from socialads_spark.campaign.clock import Clock
from socialads_spark.engines.inline import InlineEngine
from socialads_spark.errors import InputError
from socialads_spark.progress import counted, name_some, such_as
from socialads_spark.sources.columns.checks import (
    EXAMPLES,
    Checked,
    anonymous_warning,
    as_text,
    mask,
)
from socialads_spark.sources.columns.spellings import find_ids, flag_near_misses, id_keys
from socialads_spark.sources.times.parsing import DAY, read_times
from socialads_spark.sources.times.strays import count_days, stray_warning, usual_span
from socialads_spark.storage.staging import StagedTable, Staging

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
    """Rows of a log."""

    ads: np.ndarray
    users: np.ndarray
    times: np.ndarray

    def where(self, is_kept: np.ndarray) -> "Held":
        return self if is_kept.all() else Held(*(column[is_kept] for column in self))

    def repeats(self) -> np.ndarray:
        """Return each row's place among those of its pair, where the rows are in their order."""
        return repeats_of(self.ads << 32 | self.users)

    def users_of(self, ads: Sequence[int]) -> np.ndarray:
        """Return the users of these ads, where the rows are in the order of the ads."""
        runs = self.ads.searchsorted(np.add.outer(ads, (0, 1)))
        return np.concatenate([self.users[begin:end] for begin, end in runs])


NONE_HELD = Held(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


class Late(NamedTuple):
    """The rows of `shown` from `now` on, which are left out of the log."""

    rows: Held = NONE_HELD  # until the next wave; negative for an unknown ad or user
    beyond: int = 0  # the number of those after that
    counted: Held = NONE_HELD  # the pairs that count against the limits all the same
    engagements: np.ndarray = np.zeros(1)  # [ads + 1]; the rows of `engaged` until the next wave

    @property
    def is_under_way(self) -> bool:
        """Whether the log ends within this wave."""
        return self.beyond < MISDATED * len(self.rows.ads)


NONE_LATE = Late()


@dataclass(frozen=True)
class DeliveryLog:
    """The lists have an array for each ad, of its users in the graph, ascending."""

    ads: Sequence[Ad]
    shown: list[np.ndarray]  # a user once for each showing up to the frequency cap, in their order
    engaged: list[np.ndarray]
    ages: list[np.ndarray]  # of those engagements at the log's end, in seconds; NaN if unknown
    tick: float
    # These hold the users who are not in the graph too, and what stored statements have closed.
    postings: Sequence[np.ndarray]
    engagements: np.ndarray  # [ads]; those within each ad's dates
    billed: np.ndarray  # [ads]; in units of its price, with the overshoot
    overshoot: np.ndarray  # [ads]; the money that was given away, once its budget is spent
    # [2, ads + 1]; of `shown` and `engaged` in a market's last four weeks. The last: unlisted ads.
    recent_rows: np.ndarray
    strangers: dict[str, np.ndarray]  # of each log, [ads]; its users who are not in the graph
    load: np.ndarray  # [users]; the ads shown to each within the window, with ended ones
    held: Held | None  # those showings, where there is a window
    pairs_shown: int
    shown_times: Times
    engaged_times: Times
    late: Late = NONE_LATE

    @property
    def has_begun(self) -> bool:
        return bool(self.pairs_shown or self.billed.any())

    def delivered_before(self, ad: int, time: float) -> float:
        """Return the most that an ad's rows before a time were worth, whatever was billed."""
        postings = self.postings[ad][self.postings[ad]["first"] < time]
        return totals([postings], "billed", "credits", "given_away")[0]

    def recently_shown(self, ads: Sequence[int]) -> np.ndarray:
        """Return the users who were shown any of these ads within the attention window."""
        if self.held is None:
            return np.concatenate(
                [*(self.shown[ad] for ad in ads), self.late.counted.users_of(ads)]
            )
        return self.held.users_of(ads)

    def views(self, ad: int, users: np.ndarray) -> np.ndarray | int:
        """Return how often each has been shown an ad, for those who may be shown it again."""
        if self.ads[ad].frequency_cap == 1:
            return 0
        shown, users = self.shown[ad], users.astype(np.uint32)
        return shown.searchsorted(users, "right") - shown.searchsorted(users)

    def is_done(self, ad: int, users: np.ndarray) -> np.ndarray:
        """Whether each has reached the ad's frequency cap, or has engaged and so cannot again."""
        shown, again = self.shown[ad], self.ads[ad].frequency_cap - 1
        is_done = np.zeros(len(self.load), np.bool_)
        is_done[shown[again:][shown[again:] == shown[: max(len(shown) - again, 0)]]] = True
        is_done[self.late.counted.users_of([ad])] = True
        if not self.ads[ad].by_impression:
            is_done[self.engaged[ad]] = True
        return is_done[users]


def repeats_of(keys: np.ndarray) -> np.ndarray:
    """Return how often each key, such as a user who was shown an ad, came before. They ascend."""
    firsts = np.arange(len(keys))
    firsts[1:][keys[1:] == keys[:-1]] = 0
    return np.arange(len(keys)) - np.maximum.accumulate(firsts, out=firsts)


def _tick(times: np.ndarray, clock: Clock | None) -> float:
    some = times[:: len(times) // TICK_SAMPLE + 1]
    some = some[np.isfinite(some)]
    if clock and not (some % 900).any() and all(clock.day_start(t) == t for t in np.unique(some)):
        return CLOCK_TICKS[0]  # dates, in the market's zone
    return next((tick for tick in CLOCK_TICKS if not (some % tick).any()), CLOCK_TICKS[-1])


def without_run(log: Checked, run_id: str | None) -> Checked:
    """Leave out the pairs that are marked as those of a run, which is being planned again."""
    if run_id is None or not log.has("run_id") or not len(log.rows):
        return log
    return log.where(~mask(pc.equal(as_text(log.rows["run_id"]), run_id)))


def read_delivery(
    shown: Checked | None,
    engaged: Checked | None,
    campaign: Campaign,
    postings: Sequence[np.ndarray],
    run_id: str | None,
    warnings: list[str],
    clock: Clock | None,
) -> DeliveryLog:
    """A market's logs come with their `postings`. A closed campaign's are billed here."""
    ads, count, users = campaign.ads, len(campaign.ads), campaign.users
    showings, _ = _read_log(shown and without_run(shown, run_id), campaign, warnings, clock)
    responses, staged = _read_log(engaged, campaign, warnings, clock)
    if staged:
        sizes = np.bincount(responses.ads, minlength=count)[:count]
        rows = Billable([], staged, sizes, np.zeros(count))
        accounts = bill(InlineEngine(), rows, ads, [Account()] * count, None)
        postings = [account.postings for account in accounts]
    billed, prices = totals(postings, "billed"), np.array([ad.cpe or 1 for ad in ads])
    is_full = is_spent(ads, billed)
    overshoot = totals(postings, "given_away") * is_full
    caps = np.array([*(ad.frequency_cap for ad in ads), 1], np.int32)
    is_served = showings.repeats() < caps.take(showings.ads, mode="clip")
    is_first = responses.repeats() == 0
    in_window = ~(showings.times < (clock.window_start if clock else -np.inf))
    held = showings.where(in_window & (showings.users < users))
    seen = showings.where(is_served & (showings.users < users))
    won = responses.where(is_first & (responses.users < users))
    ages, tick = _ages(responses, won, np.flatnonzero(~is_full), clock)

    def by_ad(log: Held, column: np.ndarray) -> list[np.ndarray]:
        return np.split(column, log.ads.searchsorted(np.arange(1, count + 1)))[:count]

    def strangers(log: Held, is_counted: np.ndarray) -> np.ndarray:
        return np.bincount(log.ads[is_counted & (log.users >= users)], minlength=count)[:count]

    shown_tick, engaged_tick = _tick(showings.times, clock), _tick(responses.times, clock)
    return DeliveryLog(
        ads=ads,
        shown=by_ad(seen, seen.users.astype(np.uint32)),
        engaged=by_ad(won, won.users.astype(np.uint32)),
        ages=by_ad(won, ages),
        tick=tick,
        postings=postings,
        engagements=totals(postings, "engagements"),
        billed=((billed + overshoot) / prices).round(9),  # so that whole units stay whole
        overshoot=overshoot,
        recent_rows=np.zeros((2, count + 1)),
        strangers={
            "shown": strangers(showings, is_served),
            "engaged": strangers(responses, is_first),
        },
        load=np.bincount(held.users, minlength=users).astype(np.int32),
        held=held if clock and clock.window else None,
        pairs_shown=int(is_served.sum()),
        shown_times=Times(shown is not None, by_ad(seen, seen.times), shown_tick),
        engaged_times=Times(engaged is not None, by_ad(won, won.times), engaged_tick),
    )


def check_both_logs(delivery: DeliveryLog, clock: Clock | None, warnings: list[str]) -> None:
    """Refuse one log without the other, where it shows that the other has rows too."""
    running = [n for n, ad in enumerate(delivery.ads) if not ad.terms.has_ended(clock)]
    served = [n for n in running if len(delivery.shown[n]) and not delivery.ads[n].by_impression]
    if served and not delivery.engaged_times.is_given:
        raise InputError(
            f"shown: {name_some(delivery.ads[n].id for n in served)} had impressions, and without "
            "--engaged nothing of a budget would count as spent. Give it, even if empty."
        )
    won = [delivery.ads[n].id for n in running if delivery.engagements[n]]
    if won and not delivery.shown_times.is_given:
        if clock and delivery.engaged_times.is_given:
            raise InputError(
                f"engaged: {name_some(won)} had engagements, and without "
                "--shown no limit would count them. Give it, even if empty."
            )
        warnings.append("engaged: with no --shown, nobody has been shown an ad yet.")


def _ages(
    responses: Held, firsts: Held, running: np.ndarray, clock: Clock | None
) -> tuple[np.ndarray, float]:
    """Return the seconds since each first engagement, and the tick to which times are rounded.

    With no clock, only running ads tell the time, so that a paused, finished or unknown ad changes
    nothing for them. An ad whose own log goes on for longer counts back from its own end.
    """
    is_timed = np.isfinite(responses.times)
    on_the_clock = is_timed & np.isin(responses.ads, running)
    times = responses.times[on_the_clock if on_the_clock.any() else is_timed]
    tick = _tick(times, clock)
    if clock:  # times are rounded down, so the latest possible one is a tick before now
        return (clock.now - tick - firsts.times).clip(0), tick
    ends = np.full(responses.ads.max(initial=0) + 1, times.max(initial=-np.inf))
    np.fmax.at(ends, responses.ads, responses.times)
    return ends[firsts.ads] - firsts.times, tick


def _read_log(
    rows: Checked | None, campaign: Campaign, warnings: list[str], clock: Clock | None
) -> tuple[Held, list[StagedTable]]:
    """Return a log's distinct rows and, of a closed campaign's engagements, those to bill.

    Unknown ads are numbered on from the ads, and strangers from the users.
    """
    ads, index = campaign.ads, campaign.index
    if rows is not None:
        if clock:  # its credits have been billed
            rows = rows.where(~(amounts_of(rows) < 0))
        kept, rows = len(rows.rows), rows.without_anonymous(index.ids)
        if len(rows.rows) < kept:
            given = max(kept, campaign.inputs.get(rows.name, {}).get("rows", 0))
            said = anonymous_warning(rows.name, kept - len(rows.rows), given)
            if rows.name == "shown" and any(ad.by_impression for ad in ads):
                said += " An ad with a `cpm` is billed for them all the same."
            warnings.append(said)
    if rows is None or not len(rows.rows):
        return NONE_HELD, []
    (listed_ads, places), known_ads = rows.coded_text("ad_id"), ad_ids(ads)
    ad, ended = _numbered(find_ids(listed_ads, known_ads), listed_ads, len(ads))
    ad, user_ids = ad[places], rows.user_ids("user_id")
    user, strangers = _numbered(found := index.find(user_ids), user_ids, len(index.ids))
    flag_near_misses(rows, "user_id", pa.chunked_array([strangers]), index.ids)
    is_shown, staged = rows.name == "shown", []
    times = (
        read_times(rows, "time", optional=True) if rows.has("time") else np.full(len(ad), np.nan)
    )
    if clock is None:  # a market's were checked and staged as they were filtered
        flag_near_misses(rows, "ad_id", pa.chunked_array([ended]), known_ads)
        if not is_shown and len(ours := np.flatnonzero(ad < len(ads))):
            billed = rows_at(rows, ours, found[ours], times, index)
            staged = [stage_by_ad(ad[ours], billed, len(ads), Staging())]
        times = _without_strays(rows, times, ad, warnings)
    if len(ended):
        effect = "still count against the limits" if is_shown else "are ignored"
        warnings.append(
            f"{rows.name}: the ads table lacks {name_some(ended.to_pylist())}, whose rows {effect}."
        )
    if len(strangers):
        effect = "count against --max-seeds" if is_shown else "are billed, and spread nothing"
        warnings.append(
            f"{rows.name}: the graph lacks {counted(len(strangers), 'user')}"
            f"{such_as(strangers[:EXAMPLES].to_pylist())}. They {effect}."
        )
    pairs = ad << 32 | user
    del ad, user, found, places  # a large market's logs are the most that the driver holds
    return _distinct(rows, pairs, times), staged


def _distinct(rows: Checked, pairs: np.ndarray, times: np.ndarray) -> Held:
    """Sort in place by pair and time. Leave out the credits and the rows that were logged twice."""
    order = np.argsort(pairs)
    pairs.sort()
    is_kept, is_tied = ~(amounts_of(rows) < 0)[order], np.zeros(len(pairs), np.bool_)
    is_tied[1:] = pairs[1:] == pairs[:-1]
    is_tied[:-1] |= is_tied[1:]
    # Few pairs have several rows, so only theirs are compared, and then put back in their place.
    tied = np.flatnonzero(is_tied & is_kept)
    keys = impression_keys(rows, order[tied], times)
    times[:] = times[order]
    del order
    again = Rows(pairs[tied], times[tied], np.zeros(len(tied)), keys).impressions()
    again = again.take(np.lexsort((again.times, again.users)))
    places = pairs.searchsorted(again.users) + repeats_of(again.users)
    is_kept[tied] = False
    is_kept[places], times[places] = True, again.times
    pairs, times = pairs[is_kept], times[is_kept]
    return Held(pairs >> 32, pairs & 0xFFFFFFFF, times)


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
