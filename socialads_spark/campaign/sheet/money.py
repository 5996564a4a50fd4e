"""What a sheet's amounts mean: their unit and currency, what they are for, and a zero."""

import re

import numpy as np

from socialads_spark.campaign.sheet.opening import Sheet
from socialads_spark.progress import counted, name_some
from socialads_spark.sources.columns.currencies import is_currency
from socialads_spark.sources.columns.schemas import ADS, UNITS, plain_name
from socialads_spark.sources.columns.words import CURRENCY, unit_in, words_of

Amounts = dict[str, np.ndarray]
# Another column may say of each row which of two amounts it has, by these words.
_BUDGET_TYPE = r".*\b(budget|spend|amount) ?(type|mode|period|kind|interval|recurrence)"
_BUDGETS = {"budget": r"\b(total|lifetime|flight|infinite)\b", "daily_budget": r"\b(daily|day)\b"}
_PRICES = {"cpe": r"\bcp[ce]$", "cpm": r"\bcpm$"}
_MILLIONS = 2_000_000  # engagements; a budget that buys more is more likely in millionths


def read_money(sheet: Sheet, is_market: bool) -> None:
    """Convert the amounts in `sheet.rows` to whole units, each in the column of its meaning."""
    rows = sheet.rows
    unchecked = rows.unchecked()  # the amounts are checked once they have been converted
    amounts = {name: unchecked.numbers_or(name, np.nan, np.inf) for name in ADS.names_of("money")}
    given = {name: values.copy() for name, values in amounts.items()}
    _scale(sheet, amounts)
    for column in sheet.named(_BUDGET_TYPE):
        _sort_by_type(sheet, amounts, column, _BUDGETS)
    for column in sheet.named(r".*\b(pric|bid|bill|cost|rate|charg).*"):
        if any(re.search("|".join(_PRICES.values()), word) for word in _words(sheet, column)):
            _sort_by_type(sheet, amounts, column, _PRICES)
    if not is_market and not np.isnan([amounts["daily_budget"], amounts["cpm"]]).all():
        sheet.refuse("a daily budget or a `cpm` cannot be kept without --now.", "Give --now.")
    _read_zeros(sheet, amounts["budget"], amounts["daily_budget"])
    if sheet.looks_back:  # a house ad may have neither a budget nor a price
        is_priced = np.any([values > 0 for values in amounts.values()], axis=0)
        amounts["cpe"][~is_priced & np.isnan(amounts["cpe"]) & np.isnan(amounts["cpm"])] = 0
    for name, values in amounts.items():
        if not np.array_equal(values, given[name], equal_nan=True):
            rows.numbers_or(name, np.nan, np.inf)  # a cell that is no number would be lost
            rows.put(name, values)


def _scale(sheet: Sheet, amounts: Amounts) -> None:
    """A column's name gives its unit, and `--sheet amounts=` that of the others."""
    units = {name: unit_in(path) for name, path in sheet.names.items() if name in amounts}
    for name, unit in units.items():
        amounts[name] /= UNITS[unit or sheet.hints.amounts or "units"]
    budgets = np.fmin(amounts["budget"], amounts["daily_budget"])
    bought = budgets / np.fmax(amounts["cpe"], amounts["cpm"]).clip(1e-12)
    bought, budgets = bought[bought > 0], budgets[bought > 0]
    bare = [sheet.names[n] for n in units if not (units[n] or np.isnan(amounts[n]).all())]
    if sheet.hints.amounts or not bare:
        return
    if unit := min(filter(None, units.values()), default=None):
        is_plausible = ((bought > 10) & (bought < _MILLIONS)).any()
        first, second = ("units", unit) if is_plausible else (unit, "units")
        remedy = f"Give --sheet amounts={first} if it is in {first}, or else amounts={second}."
        sheet.refuse(f"some amounts are in {unit}, and `{bare[0]}` does not say its unit.", remedy)
    elif len(bought) and ((bought >= _MILLIONS) & (bought < 1e12) & (budgets % 10_000 == 0)).all():
        remedy = "If so, end its name in `_micros`. If not, give --sheet amounts=units."
        sheet.refuse("each budget buys millions of engagements, so it may be in micros.", remedy)


def _words(sheet: Sheet, column: str) -> list[str]:
    return [words_of(cell or "") for cell in sheet.extras.cells(column)]


def _sort_by_type(sheet: Sheet, amounts: Amounts, column: str, types: dict[str, str]) -> None:
    """Put each row's one amount under the name that another column gives it."""
    words, (usual, other) = _words(sheet, column), (amounts[name] for name in types)
    is_usual, is_other = (np.array([bool(re.search(p, w)) for w in words]) for p in types.values())
    is_read = is_usual ^ is_other
    sheet.use(column)
    if unread := sorted({*np.array(words)[~is_read].tolist()} - {""}):
        remedy = "Give it as `{}` or as `{}`; or leave out those ads.".format(*types)
        sheet.refuse(f"`{column}` says that an amount is {name_some(unread)}.", remedy)
    is_moved, amount = (np.isnan(usual) | np.isnan(other)) & is_read, np.fmax(usual, other)
    for values, is_its in ((usual, is_usual), (other, is_other)):
        values[is_moved] = np.where(is_its, amount, np.nan)[is_moved]


def _read_zeros(sheet: Sheet, budget: np.ndarray, daily: np.ndarray) -> None:
    """Under our own names a zero stops an ad. Ad systems write it for a budget that is not set."""
    zeros = {"budget": (budget == 0) & (daily > 0), "daily_budget": (daily == 0) & (budget > 0)}
    count = int(sum(map(np.sum, zeros.values())))
    is_ours = all(plain_name(sheet.names.get(name, name)) == plain_name(name) for name in zeros)
    is_either_or = all(map(np.any, zeros.values())) and not ((budget > 0) & (daily > 0)).any()
    if sheet.hints.zero == "unlimited":
        budget[zeros["budget"]], daily[zeros["daily_budget"]] = np.nan, np.nan
    elif count and not sheet.hints.zero and (is_either_or or not is_ours):
        remedy = "Give --sheet zero=unlimited if that stands for no limit, or else zero=nothing."
        sheet.refuse(f"one of an ad's two budgets is zero in {counted(count, 'row')}.", remedy)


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
            others = [cell and cell.upper() for cell in sheet.extras.cells(path)]
            differs = [len({*filter(None, pair)}) > 1 for pair in zip(codes, others, strict=True)]
            rows.flag(np.array(differs), "currency", f"differs from `{path}`", "Give an ad one.")
    return codes
