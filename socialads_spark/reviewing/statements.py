"""Each ad's statement, and their sums by group. Only amounts of one currency are added up."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from socialads_spark.campaign.ads import Ad, grouped
from socialads_spark.campaign.billing.account import COUNTS
from socialads_spark.campaign.billing.budgets import budgets_of
from socialads_spark.campaign.billing.ledger import Statement
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.sheet.opening import Sheet
from socialads_spark.errors import InputError
from socialads_spark.lake.statements import CAUSES, MONEY, STATEMENTS, Plans
from socialads_spark.reviewing.causes import Split
from socialads_spark.reviewing.closing import Bills
from socialads_spark.reviewing.comparing import ratios_of
from socialads_spark.reviewing.periods import decimals_of, nudged, rounded, scales_of
from socialads_spark.sources.columns.schemas import plain_name
from socialads_spark.status import BEHIND, Status

Z = 1.645  # standard errors on each side of a 90% range
LAGGING = 0.9  # of an even pace, under which a running ad is behind
SUMMED = (*MONEY, "billed_to_date", "adjustment", "credits")
SHOWN = [name for name in STATEMENTS.names if name != "ledger"]
TERMS = ("budget", "daily_budget", "budget_group", "group_budget", "cpe", "cpm")


@dataclass(frozen=True)
class Statements:
    since: datetime | None
    now: datetime
    by: str | None
    ads: list[Statement]
    groups: list[dict[str, Any]]  # one for each value of `by` and each currency
    totals: list[dict[str, Any]]  # one for each currency
    postings: list[np.ndarray]  # of each ad
    unseen_ties: float
    warnings: Sequence[str]


def group_names(sheet: Sheet, ads: Sequence[Ad], by: str | None) -> list[str | None]:
    """Return each ad's cell in the column that `--by` names, by the sheet's name or by ours."""
    if by is None:
        return [None] * len(ads)
    tables = (sheet.extras, sheet.rows)
    names = [(table, name) for table in tables for name in table.rows.column_names]
    if not (found := [pair for pair in names if plain_name(pair[1]) == plain_name(by)]):
        raise InputError(
            f"--by {by}: the ads have no such column. Name one of "
            f"{[*sheet.names.values(), *sheet.unused]}."
        )
    table, name = min(found, key=lambda pair: pair[1] != by)
    cells = dict(zip(sheet.rows.text("ad_id").to_pylist(), table.cells(name), strict=True))
    return [cells[ad.id] for ad in ads]


def statements_of(
    sold: Sequence[Ad],
    bills: Bills,
    causes: Split,
    plans: Mapping[str, Plans],
    clock: Clock,
    since: datetime | None,
    by: str | None,
) -> list[Statement]:
    money, rows = _money(bills, clock, since), []
    for number, ad in enumerate(sold):
        figures, plan = {name: float(money[name][number]) for name in money}, plans.get(ad.id)
        row: Statement = {
            "now": clock.moment.astimezone(UTC),
            "ad_id": ad.id,
            "status": _status(ad, clock, figures["spent"], figures["budget"]).value,
            **{name: int(bills.period[name][number]) for name in COUNTS},
            **_with_ranges(causes.counts[:, number].tolist(), causes, [number]),
            **figures,
            "budget": figures["budget"] if ad.has_total else None,
            "planned": plan and plan.pairs,
            "first_forecast": plan and round(plan.first_forecast, decimals_of(ad.currency)),
            "since": since and since.astimezone(UTC),
            "currency": ad.currency,
            "terms": _terms(ad, by),
        }
        if stored := bills.stored[number]:  # it stays as it was sent, if it is of this very period
            kept = SHOWN if stored["since"] == row["since"] else ("status", "budget")
            terms, currency = stored["terms"] or row["terms"], ad.currency or stored["currency"]
            row |= {name: stored[name] for name in kept} | {"terms": terms, "currency": currency}
        rows.append({name: row.get(name) for name in SHOWN})
    return rows


def grouped_by(rows: Sequence[Statement], *columns: str) -> dict[tuple[str, ...], list[int]]:
    """Return the places of the rows that agree in some columns, in the order of those values."""
    places: dict[tuple[str, ...], list[int]] = {}
    for place, row in enumerate(rows):
        places.setdefault(tuple(row[name] or "" for name in columns), []).append(place)
    return dict(sorted(places.items()))


def sums_by(
    ads: Sequence[Ad], statements: Sequence[Statement], causes: Split, *columns: str
) -> Iterator[dict[str, Any]]:
    """An ad that has only a daily budget counts among the budgets with what it was billed."""

    def total(amounts: Iterable[float]) -> float:
        return round(math.fsum(amounts), 6) + 0.0

    for members in grouped_by(statements, *columns).values():
        rows = [statements[n] for n in members]
        planned = [row for row in rows if row["planned"] is not None]
        yield {
            **{name: rows[0][name] for name in columns},
            "ads": len(rows),
            **{n: total(row["billed" if row[n] is None else n] for row in rows) for n in SUMMED},
            **{name: sum(row[name] for row in rows) for name in COUNTS},
            **_with_ranges([math.fsum(row[n] for row in rows) for n in CAUSES], causes, members),
            "planned": sum(row["planned"] for row in planned) if planned else None,
            "first_forecast": total(row["first_forecast"] for row in planned) if planned else None,
            **ratios_of([ads[n] for n in members], rows),
        }


def _money(bills: Bills, clock: Clock, since: datetime | None) -> dict[str, np.ndarray]:
    ads, scales, billed = bills.ads, scales_of(bills.ads), bills.to_date["billed"]
    is_over = np.array([ad.terms.has_ended(clock) for ad in ads])
    parts = budgets_of(ads, billed / scales, ~is_over * 1.0) * scales
    budgets = np.maximum(np.where(np.isinf(parts), billed, parts), billed)
    for members in grouped([ad.budget_group for ad in ads]).values():  # so that the parts add up
        budgets[members] = np.diff(rounded(np.cumsum(budgets[members])), prepend=0)
    budgets = np.maximum(np.floor(nudged(budgets)), billed)
    ends_within = is_over & np.array([not since or ad.terms.end > since.timestamp() for ad in ads])
    money = {name: bills.period[name] for name in ("billed", "given_away", "adjustment", "credits")}
    money |= {
        "budget": budgets,
        "shortfall": (budgets - billed) * ends_within,
        "billed_to_date": billed,
        "spent": billed + bills.to_date["given_away"] * (billed >= parts - 1),
    }
    return {name: amounts / scales + 0.0 for name, amounts in money.items()}


def _terms(ad: Ad, by: str | None) -> str:
    dates = {
        name: datetime.fromtimestamp(time, UTC).isoformat() if math.isfinite(time) else None
        for name, time in (("start", ad.terms.start), ("end", ad.terms.end))
    }
    return json.dumps({name: ad.described()[name] for name in TERMS} | dates | {"by": by})


def _with_ranges(counts: Sequence[float], causes: Split, ads: list[int]) -> dict[str, float]:
    variances, shifts = (figure[:, ads].sum(axis=1) for figure in causes[1:])
    errors, ranges = (Z * np.sqrt(variances + shifts**2)).tolist(), dict[str, float]()
    for name, count, error in zip(CAUSES, counts, errors, strict=True):
        low, high = max(count - error, 0.0), min(count + error, float(round(sum(counts))))
        ranges |= {name: count, f"{name}_p05": min(low, count), f"{name}_p95": max(high, count)}
    return ranges


def _status(ad: Ad, clock: Clock, spent: float, budget: float) -> Status:
    if ad.terms.has_ended(clock):
        return Status.ENDED
    if ad.terms.daily_budget == 0:
        return Status.PAUSED
    if ad.terms.start >= clock.now:
        return Status.NOT_STARTED
    budget = budget if ad.has_total else math.inf
    if spent >= (1 - BEHIND) * budget:
        return Status.OVERSHOT if spent > (1 + BEHIND) * budget else Status.MET
    due = ad.terms.due(clock.now, budget)
    return Status.BEHIND if spent < LAGGING * due else Status.ON_PACE
