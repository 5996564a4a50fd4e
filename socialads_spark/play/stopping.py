"""When an ad server that keeps to budgets stops an ad: at its first hourly check after they end."""

from collections.abc import Sequence

import numpy as np

from socialads_spark.campaign.ads import Ad
from socialads_spark.campaign.billing.account import totals
from socialads_spark.campaign.billing.budgets import is_spent
from socialads_spark.campaign.billing.posting import billed_at
from socialads_spark.campaign.clock import Clock

CHECK_SECONDS = 3_600


def first_stop(
    pool: Sequence[Ad],
    postings: Sequence[np.ndarray],
    billable: Sequence[np.ndarray],
    offers: Sequence[np.ndarray],
    clock: Clock,
) -> list[np.ndarray]:
    """Say which of a wave's impressions the first stop that prevents any would prevent.

    The ads are settled together. Each has its `postings` from before the play, the times of what
    is `billable` since, and the times of the `offers`. What a stop prevents changes the billing
    after it, so later stops are found by asking again.
    """
    days = np.arange(clock.day_of(clock.now) + 1, clock.day_of(clock.end) + 1)
    checks = np.union1d(
        np.arange(clock.now, clock.end, CHECK_SECONDS), [clock.start_of(int(day)) for day in days]
    )
    days = clock.days_of(checks)
    billed, is_day_over = np.zeros((len(pool), len(checks))), []
    for k, (_, money) in enumerate(billed_at(pool, postings, billable, clock)):
        is_before = billable[k] < checks[:, None]
        is_today = is_before & (clock.days_of(billable[k]) == days[:, None])
        earlier_today = (postings[k]["day"] == days[:, None]) * postings[k]["billed"]
        today = np.sum(money * is_today, axis=1) + earlier_today.sum(axis=1)
        billed[k] = np.sum(money * is_before, axis=1)
        is_day_over.append(today >= (1 - 1e-9) * pool[k].terms.daily_budget)
    billed += totals(postings, "billed")[:, None]
    is_stopped = np.array([is_spent(pool, column) for column in billed.T]).T | is_day_over
    slots = [checks.searchsorted(times, "right") - 1 for times in offers]
    hits = [slot[stopped[slot]] for slot, stopped in zip(slots, is_stopped, strict=True)]
    first = np.concatenate(hits).min(initial=len(checks) - 1)
    lasts = (checks >= checks[first]) & (days == days[first])  # the next day has its own checks
    return [stopped[first] & lasts[slot] for slot, stopped in zip(slots, is_stopped, strict=True)]
