"""Each ad's statement, and their sums by group. Money is in whole cents before it is added up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from socialads_spark.campaign.ads import Ad, grouped
from socialads_spark.campaign.billing import budgets_of
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.day import Day
from socialads_spark.campaign.sheet.opening import Sheet
from socialads_spark.errors import InputError
from socialads_spark.lake.statements import CAUSES, MONEY, Plans
from socialads_spark.reviewing.findings import Findings
from socialads_spark.sources.columns.schemas import plain_name
from socialads_spark.status import BEHIND, Status

Z = 1.645  # standard errors on each side of a 90% range
LAGGING = 0.9  # of an even pace, under which a running ad is behind


@dataclass(frozen=True)
class Statements:
    now: datetime
    by: str | None
    ads: list[dict[str, Any]]
    groups: list[dict[str, Any]]
    total: dict[str, Any]
    moments: list[datetime]
    billed_by: np.ndarray  # [ads, moments]
    unseen_ties: float
    warnings: Sequence[str]


def group_names(sheet: Sheet, ads: Sequence[Ad], by: str | None) -> list[str | None]:
    """Return each ad's cell in the column that `--by` names, by the sheet's name or by ours."""
    if by is None:
        return [None] * len(ads)
    tables = (sheet.beside, sheet.rows)
    names = [(own, name) for own in tables for name in own.rows.column_names]
    if not (found := [pair for pair in names if plain_name(pair[1]) == plain_name(by)]):
        raise InputError(
            f"--by {by}: the ads have no such column. Name one of "
            f"{[*sheet.names.values(), *sheet.unused]}."
        )
    table, name = min(found, key=lambda pair: pair[1] != by)
    cells = dict(zip(sheet.rows.text("ad_id").to_pylist(), table.cells(name), strict=True))
    return [cells[ad.id] for ad in ads]


def statements_of(
    day: Day,
    findings: Findings,
    plans: Mapping[str, Plans],
    by: str | None,
    names: Sequence[str | None],
    warnings: Sequence[str],
) -> Statements:
    clock, sold = day.clock, day.campaign.ads
    assert clock
    is_over = np.array([ad.terms.has_ended(clock) for ad in sold])
    parts = budgets_of(sold, day.spent, ~is_over * 1.0)
    budgets = np.where(np.isinf(parts), day.spent, parts)  # a daily budget caps no total
    billed, budget = (_cents(own, sold) for own in (np.minimum(day.spent, budgets), budgets))
    budget = np.maximum(budget, billed)
    money = {
        "budget": budget,
        "billed": billed,
        "given_away": (_cents(day.spent, ()) - billed).clip(0) * (day.spent > budgets),
        "shortfall": (budget - billed) * is_over,
    }

    def summed(members: list[int]) -> dict[str, Any]:
        counts, variances, shifts = (own[:, members].sum(axis=1) for own in findings.causes)
        engagements, errors = (
            day.flight.engagements[members].sum(),
            Z * np.sqrt(variances + shifts**2),
        )
        planned = [plans[sold[ad].id] for ad in members if sold[ad].id in plans]
        row: dict[str, Any] = {name: float(money[name][members].sum() / 100) for name in MONEY}
        row |= {
            "impressions": int(findings.impressions[members].sum()),
            "engagements": int(engagements),
        }
        for name, count, error in zip(CAUSES, counts.tolist(), errors.tolist(), strict=True):
            low, high = max(count - error, 0.0), min(count + error, float(engagements))
            row |= {name: count, f"{name}_p05": min(low, count), f"{name}_p95": max(high, count)}
        forecasts = sum(round(100 * own.first_forecast) for own in planned) / 100
        return row | {
            "planned": sum(own.pairs for own in planned) if planned else None,
            "first_forecast": forecasts if planned else None,
        }

    ads = [
        {"now": clock.moment.astimezone(UTC), "ad_id": ad.id, "group_name": names[n]}
        | summed([n])
        | {"status": _status(ad, clock, day.spent[n], parts[n]).value}
        | ({} if ad.has_total else {"budget": None})
        for n, ad in enumerate(sold)
    ]
    members = grouped([name or "" for name in names]) if by else {}
    groups = [
        {by or "": name or None} | {"group_name": name or None, "ads": len(own)} | summed(own)
        for name, own in sorted(members.items())
    ]
    billed_by = np.array([np.minimum(own, budgets_of(sold, own)) for own in findings.values.T]).T
    return Statements(
        now=clock.moment,
        by=by,
        ads=ads,
        groups=groups,
        total=summed([*range(len(sold))]) | {"ads": len(sold)},
        moments=[datetime.fromtimestamp(own, clock.zone) for own in findings.moments.tolist()],
        billed_by=billed_by,
        unseen_ties=findings.unseen_ties,
        warnings=warnings,
    )


def _cents(money: np.ndarray, ads: Sequence[Ad]) -> np.ndarray:
    """Round halves up, and the ads of a budget group so that they add up to their rounded sum."""

    def rounded(amounts: np.ndarray) -> np.ndarray:
        return np.floor(100 * amounts * (1 + 1e-13) + 0.5)

    cents = rounded(money)
    for members in grouped([ad.budget_group for ad in ads]).values():
        whole = np.floor(100 * money[members] * (1 + 1e-13))
        largest = np.argsort(whole - 100 * money[members], kind="stable")
        whole[largest[: int(rounded(money[members].sum()) - whole.sum())]] += 1
        cents[members] = whole
    return cents


def _status(ad: Ad, clock: Clock, spent: float, budget: float) -> Status:
    if ad.terms.has_ended(clock):
        return Status.ENDED
    if ad.terms.daily_budget == 0:
        return Status.PAUSED
    if ad.terms.start >= clock.now:
        return Status.NOT_STARTED
    if spent >= (1 - BEHIND) * budget:
        return Status.OVERSHOT if spent > (1 + BEHIND) * budget else Status.MET
    due = ad.terms.due(clock.now, budget)
    return Status.BEHIND if spent < LAGGING * due else Status.ON_PACE
