"""What a sheet's amounts mean: their unit, the days that they are for, and a zero."""

import re

import numpy as np

from socialads_spark.campaign.sheet.opening import Sheet
from socialads_spark.progress import counted, name_some
from socialads_spark.sources.columns.checks import Checked, Faults
from socialads_spark.sources.columns.currencies import is_currency
from socialads_spark.sources.columns.words import CURRENCY, KIND, is_named, words_of

BUDGETS, PRICES = ("budget", "daily_budget", "group_budget"), ("cpe", "cpm")
UNITS = {"units": 1, "cents": 100, "micros": 1_000_000}
_UNIT_NAMES = {"cents": r".*\b(cents?|pence|minor)\b.*", "micros": r".*(micro|millionth).*"}
_PERIODS = {
    "day": r".*\b(daily|days?)\b.*",
    "other": r".*\b(week|month|quarter|year|annual|hour).*",
    "none": r".*\b(infinite|unlimited|no limit|uncapped)\b.*",
    "whole": r".*\b(total|lifetime|life|campaign|flight|custom period|overall|entire|once)\b.*",
}
# An ad whose budget buys more than so many engagements more likely has it in millionths.
MOST_LIKELY = 2_000_000


def read_money(sheet: Sheet, is_market: bool) -> None:
    """Bring the amounts in `sheet.rows` to our own meanings."""
    rows = sheet.rows
    unchecked = Checked(rows.name, rows.rows, Faults())  # they are checked once they are ours
    amounts = {name: unchecked.numbers_or(name, np.nan, np.inf) for name in (*BUDGETS, *PRICES)}
    given = {name: own.copy() for name, own in amounts.items()}
    _scale(sheet, amounts)
    _sort_by_type(sheet, amounts, is_market)
    if is_market:
        _read_zeros(sheet, amounts["budget"], amounts["daily_budget"])
    for name, own in amounts.items():
        if not np.array_equal(own, given[name], equal_nan=True):
            rows.numbers_or(name, np.nan, np.inf)  # a cell that is no number would be lost
            rows.put(name, own)


def _scale(sheet: Sheet, amounts: dict[str, np.ndarray]) -> None:
    names = {name: own for name, own in sheet.names.items() if name in amounts}
    units = {name: sheet.hints.amounts or _unit_in(own) for name, own in names.items()}
    for name, unit in units.items():
        amounts[name] /= UNITS[unit]
        if unit != "units" and not sheet.hints.amounts:
            sheet.warn(f"`{names[name]}` is in {unit}, and was divided by {UNITS[unit]:,}.")
    budgets = np.fmin(amounts["budget"], amounts["daily_budget"])
    is_sold = budgets > 0
    bought = budgets[is_sold] / np.fmax(amounts["cpe"], amounts["cpm"])[is_sold].clip(1e-12)
    if sheet.hints.amounts or not len(bought):
        return
    scaled = {units[name] for name in names if name in BUDGETS} - {"units"}
    if scaled and (bought < 0.01).all():
        sheet.refuse(
            f"the budgets are in {(unit := min(scaled))}, and no budget buys a single unit at its "
            "price.",
            f"If the prices are in {unit} too, give --sheet amounts={unit}.",
        )
    elif not scaled and (bought >= MOST_LIKELY).all() and not (budgets[is_sold] % 10_000).any():
        sheet.warn(
            "every budget is a round number that buys millions of engagements, as if it were in "
            "millionths. If so, end its column's name in `_micros`; if not, give --sheet "
            "amounts=units."
        )


def _unit_in(name: str) -> str:
    return next((unit for unit, own in _UNIT_NAMES.items() if is_named(name, own)), "units")


def _sort_by_type(sheet: Sheet, amounts: dict[str, np.ndarray], is_market: bool) -> None:
    """Put each amount under `budget` or `daily_budget`, where another column says which it is."""
    budget, daily = amounts["budget"], amounts["daily_budget"]
    for column in sheet.named(
        rf"(?!.*(freq\w* cap|frequency \w|report|bill|pac|bid|attrib)){KIND}"
    ):
        cells = sheet.beside.cells(column)
        periods = np.array([_period_in(cell) for cell in cells])
        if not {"day", "other", "none", "whole"} & {*periods}:
            continue
        if not is_named(column, r".*\b(budget|spend|amount)\b.*"):
            if {"day", "whole"} == {*periods} - {""}:
                sheet.warn(
                    f"`{column}` may say which budgets are daily. If so, name it `budget_type`."
                )
            continue
        unread = np.isin(periods, ["other", "unknown"] + ["day"] * (not is_market))
        if unread.any():
            sheet.refuse(
                f"`{column}` says that a budget is "
                f"{name_some({cells[k]: 0 for k in np.flatnonzero(unread)})}.",
                "Give each ad's total as `budget`. With --now, a daily budget will do too.",
            )
            continue
        is_alone = np.isnan(budget) | np.isnan(daily)
        amount, is_day, is_whole = np.fmax(budget, daily), periods == "day", periods == "whole"
        for own, is_own in ((daily, is_day), (budget, is_whole)):
            own[:] = np.where(is_alone & (periods != ""), np.where(is_own, amount, np.nan), own)
        sheet.use(column, f"makes the amount of {counted(int(is_day.sum()), 'ad')} a daily budget")


def _period_in(cell: str | None) -> str:
    words = words_of(cell or "")
    return words and next((n for n, own in _PERIODS.items() if re.fullmatch(own, words)), "unknown")


def _read_zeros(sheet: Sheet, budget: np.ndarray, daily: np.ndarray) -> None:
    """Under our own names a zero stops an ad. Ad systems write it for a budget that is not set."""
    zeros = {"budget": (budget == 0) & (daily > 0), "daily_budget": (daily == 0) & (budget > 0)}
    is_either_or = all(map(np.any, zeros.values())) and not ((budget > 0) & (daily > 0)).any()
    meaning = sheet.hints.zero or ("unlimited" if is_either_or else None)
    advice = (
        "Give --sheet zero=unlimited if it stands for no limit, or zero=nothing if it stops the ad."
    )
    for (name, is_zero), amounts in zip(zeros.items(), (budget, daily), strict=True):
        if not is_zero.any():
            continue
        said = f"`{sheet.names.get(name, name)}` is zero in {counted(int(is_zero.sum()), 'row')}"
        said += " whose other budget is not"
        if meaning == "unlimited":
            amounts[is_zero] = np.nan
            if not sheet.hints.zero:
                sheet.warn(f"{said}, which was read as no limit. {advice}")
        elif not (meaning or sheet.is_ours(name) or name in sheet.settled):
            sheet.refuse(f"{said}.", advice)
        elif not meaning and (name == "budget" or not all(map(sheet.is_ours, zeros))):
            sheet.warn(f"{said}, so those ads get no seeds. {advice}")


def read_currencies(sheet: Sheet) -> list[str | None]:
    """Return each row's code. A sign in its amounts, such as `$`, gives none."""
    rows = sheet.rows
    if "currency" not in sheet.names:
        return [None] * len(rows.rows)
    codes = [cell and cell.upper() for cell in rows.cells("currency")]
    unknown = np.array([code is not None and not is_currency(code) for code in codes])
    remedy = "Write it like USD, or give --columns ads.currency=none if all rows share one."
    rows.flag(unknown, "currency", "is no ISO 4217 code", remedy)
    for path in sheet.named(CURRENCY):
        if "." in path:  # each amount of an API's export has its own
            others = [cell and cell.upper() for cell in sheet.beside.cells(path)]
            differs = [len({*filter(None, pair)}) > 1 for pair in zip(codes, others, strict=True)]
            rows.flag(np.array(differs), "currency", f"differs from `{path}`", "Give an ad one.")
    return codes
