"""Columns that were not read, though they look like a term, or may mark ads that do not run."""

import re
import shlex

from socialads_spark.campaign.sheet.opening import AUDIENCE_COLUMNS, NOTHING, Sheet
from socialads_spark.sources.rows.kinds import refuse_kinds, take_census

_DATE = r"\d{8}|\d[-/. ]\w+[-/., ]+\d|[a-z]{3} \d+,? \d{4}"
_NAME = r"^(?!(0|true|false|all)$)"
_LIMITS = ("budget", "daily_budget", "excluded_audience")  # of which a sheet may have several
_OF_MONEY = r"(.* )?((pric|bid|billing|cost|rate|budget)\w* (type|model|event)|unit)"
_NO_TERM = (
    "(?!.*(report|stat|window|freq|recommend|suggest|remain|spent|size|count\\b"
    "|reach|type|mode|expansion|keyword|placement|%))"
)
_LOOKS_LIKE = {
    "start": r".*\b(start|begin|launch|from$).*",
    "end": r".*\b(ends?\b|ending|stop|expir|until|finish|deadline|to$).*",
    "daily_budget": r"(?=.*\b(daily|day)\b).*\b(cap|budget|limit|goal|max)\b.*",
    "budget": r"(?!.*\b(daily|day|id|name|group|shared|bid|cost)\b).*\b(budget|cap|limit)\b.*",
    "group_budget": r".*\b(group|shared) budget\b(?! (id|name)).*",
    "audience": r"(?!.*(exclu|negative|suppress|block)).*\b(audience|segment|cohort|targeting).*",
    "excluded_audience": r".*\b(exclu|negative|suppress|block ?list|blocked).*",
}


def check_terms(sheet: Sheet) -> None:
    """Refuse a column whose name and values look like a term that the ads lack, or like a limit."""
    for term, pattern in _LOOKS_LIKE.items():
        given, is_list = sheet.names.get(term), term in AUDIENCE_COLUMNS
        is_settled = term in sheet.settled or (given and term not in _LIMITS)
        if is_settled or (is_list and sheet.looks_back):
            continue
        for column in (name for name in sheet.named(_NO_TERM + pattern) if name in sheet.unused):
            cells = {cell.lower() for cell in sheet.extras.cells(column) if cell} - NOTHING
            form = _NAME if is_list else _DATE if term in ("start", "end") else "[1-9]"
            if any(re.search(form, cell) for cell in cells):
                flag = f"--columns ads.{term}="
                remedy = f"Give {flag}{shlex.quote(column)} if it is, or {flag}none if it is not."
                if given:
                    remedy = f"Give {flag}{shlex.quote(given)} if that is the only limit to keep."
                sheet.refuse(f"`{column}` is not read, and looks like each ad's `{term}`.", remedy)


def check_kinds(sheet: Sheet) -> None:
    """An ad that does not run is still billed, so in looking back only a kind of price matters."""
    names = sheet.named(_OF_MONEY if sheet.looks_back else ".*")
    names = [name for name in names if name in sheet.unused and name not in sheet.settled]
    with sheet.rows.faults.gathering():
        refuse_kinds("ads", {n: take_census("ads", n, sheet.extras.rows[n]) for n in names})
