"""Billing a period against the stored statements, which are kept unless they are restated."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from socialads_spark.campaign.ads import Ad, grouped
from socialads_spark.campaign.billing.account import Account, totals
from socialads_spark.campaign.billing.ledger import Ledger, Statement, group_of, terms_of
from socialads_spark.campaign.billing.posting import bill
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.logs import LOGS, Logs
from socialads_spark.engines.base import Engine
from socialads_spark.errors import InputError
from socialads_spark.progress import Progress, counted, name_some, quoted
from socialads_spark.reviewing.periods import (
    Figures,
    decimals_of,
    figures_until,
    rounded,
    scales_of,
)


class Bills(NamedTuple):
    """The lists have an item for each ad."""

    ads: list[Ad]  # a group's budget is less what its former members were billed
    accounts: list[Account]  # with what this review adds
    added: list[Account | None]  # None where the period is closed already
    stored: list[Statement | None]  # at this very `now`
    period: Figures
    to_date: Figures


def bills_of(
    engine: Engine,
    sold: Sequence[Ad],
    logs: Logs,
    ledger: Ledger,
    clock: Clock,
    since: float,
    progress: Progress,
) -> Bills:
    def billed(books: Ledger) -> tuple[list[Ad], list[Account], list[Account], list[Account]]:
        """Return the ads, their closed accounts, what the rows add to those, and both together."""
        assert logs.billable
        ads, closed = books.less_former_members(sold), list(map(books.account, sold))
        kept = [number for number, account in enumerate(closed) if account.closed_at >= clock.now]
        added = bill(engine, logs.billable, ads, closed, clock, since, kept)
        return ads, closed, added, list(map(Account.followed_by, closed, added))

    ads, closed, added, accounts = billed(ledger)
    logs.check_billed(ads, accounts, clock)
    _check_times(ads, closed, added, since)
    period = to_date = figures_until(clock.now, ads, accounts, ledger, clock)
    if since > -math.inf:
        start = figures_until(since, ads, accounts, ledger, clock)
        period = {name: to_date[name] - start[name] for name in to_date}
    period = period | {"adjustment": _adjustments(ads, closed, added, period["billed"], since)}
    latest = (ledger.latest(ad.id, clock.now) for ad in ads)
    stored = [row if row and row["now"].timestamp() == clock.now else None for row in latest]
    if kept := [n for n, account in enumerate(closed) if account.closed_at >= clock.now]:
        stated = [(stored[number] or {}).get("adjustment", 0) for number in kept]
        period["adjustment"][kept] = np.round(stated * scales_of(ads)[kept])
        reopened = ledger.before(clock.now, {ad.id for ad in ads})
        terms, *_, again = billed(reopened)
        anew = figures_until(clock.now, terms, again, reopened, clock)
        progress.warn(_kept_warning(ads, kept, to_date, anew))
    assert logs.billable
    is_free = logs.billable.is_unserved & (logs.counts("engaged", len(ads))["past"][:-1] > 0)
    if free := name_some(ads[n].id for n in np.flatnonzero(is_free) if not len(closed[n].postings)):
        progress.warn(f"shown: no row names {free}, so nothing of theirs is billed.")
    new = [more if closed[n].closed_at < clock.now else None for n, more in enumerate(added)]
    return Bills(ads, accounts, new, stored, period, to_date)


def _adjustments(
    ads: list[Ad], closed: list[Account], added: list[Account], billed: np.ndarray, since: float
) -> np.ndarray:
    """Where a period has nothing but an adjustment, that is rounded as the period's bill is."""
    new = [account.postings[account.postings["last"] >= since] for account in added]
    late = totals(new, "adjustment")
    is_all = np.isclose(late, totals(new, "billed"), 1e-9) & (late != 0)
    is_all &= [account.closed_at <= since for account in closed]
    return np.where(is_all, billed, rounded(late * scales_of(ads)))


def _kept_warning(ads: Sequence[Ad], kept: list[int], stored: Figures, anew: Figures) -> str:
    def money(figures: Figures, number: int) -> str:
        decimals = decimals_of(ads[number].currency)
        billed, given = (figures[name][number] / 10**decimals for name in ("billed", "given_away"))
        return f"{billed:,.{decimals}f} billed and {given:,.{decimals}f} given away"

    said = f"Kept the stored statements of {counted(len(kept), 'ad')}, which close this period."
    if not (changed := [n for n in kept if money(stored, n) != money(anew, n)]):
        return f"{said} Today's inputs give the same money."
    examples = "; ".join(
        f"{quoted(ads[n].id)} has {money(stored, n)}, and would have {money(anew, n)}"
        for n in changed[:3]
    )
    return (
        f"{said} Today's inputs would differ for {len(changed):,} of them. To date, {examples}. "
        "What they lack goes into the next statement. To replace them, add --restate."
    )


def _check_times(ads: list[Ad], closed: list[Account], added: list[Account], since: float) -> None:
    """Refuse rows with no time where the bill depends on their day."""
    for ad, before, new in zip(ads, closed, added, strict=True):
        if not (np.isnan(new.postings["day"]) & (new.postings["billed"] != 0)).any():
            continue
        is_daily = 0 < ad.terms.daily_budget < math.inf
        if is_daily or since > max(before.closed_at, ad.terms.start):
            log = "shown" if ad.by_impression else "engaged"
            raise InputError(
                f"{log}: rows of {quoted(ad.id)} have no `time`, which "
                f"{'its `daily_budget`' if is_daily else '--since'} needs. Fill it in, map it with "
                f"--columns {log}.time=NAME, or leave them out."
            )


def check_named(ads: Sequence[Ad], logs: Logs, ledger: Ledger, clock: Clock) -> None:
    """Refuse logs that have rows, and none of any ad that has run since its last statement."""
    shown, engaged = (logs.counts(log, len(ads))["named"] for log in LOGS)
    if (rows := shown + engaged)[:-1].any() or not rows[-1]:
        return
    begun = (ad for ad in ads if ad.terms.start < clock.now)
    running = (ad for ad in begun if min(ad.terms.end, clock.now) > ledger.account(ad).closed_at)
    if names := name_some((ad.id for ad in running), 3):
        raise InputError(
            f"shown, engaged: nothing can be billed, as no `ad_id` is that of an ad, such as "
            f"{names}. Give these ads' logs, or map their ids with --columns. If none of them was "
            "served, give empty logs."
        )


def check_groups(ads: Sequence[Ad], by: str, names: Sequence[str | None], ledger: Ledger) -> None:
    """Refuse a budget group that spans two values of `--by`, with its ads that are only stored."""
    groups = grouped([ad.budget_group for ad in ads])
    values = {group: {names[n] for n in members} for group, members in groups.items()}
    for ad in ledger.statements.keys() - {ad.id for ad in ads}:
        last = ledger.latest(ad)
        if last and (group := group_of(last)) in values and terms_of(last)["by"] == by:
            values[group].add(last["group_name"])
    for group, spanned in sorted(values.items()):
        if len(spanned) > 1:
            raise InputError(
                f"ads: the `budget_group` {quoted(group)} has ads whose `{by}` is "
                f"{name_some(sorted(name or '' for name in spanned))}, which would share one "
                "budget. Give the group of each a name of its own."
            )
