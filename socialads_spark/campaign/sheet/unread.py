"""Columns that were not read, though their names and values look like a term that the ads lack."""

import shlex

import numpy as np

from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.sheet.opening import AUDIENCE_COLUMNS, Sheet
from socialads_spark.sources.columns.words import LOOKS_LIKE
from socialads_spark.sources.times.parsing import read_times

RECENT = 10**9  # seconds since 1970; a smaller number is a count of something else
_NOTHING = {"[]", "{}", "0", "true", "false", "none", "null", "all", "n/a", "-"}


def check_unread(sheet: Sheet, clock: Clock | None, has_audiences: bool) -> None:
    """Stop where such a column would change the plan, and warn where it would not yet."""
    for term, pattern in LOOKS_LIKE.items():
        if term in sheet.names or term in sheet.settled:
            continue
        is_like: object
        matters: object
        for column in (name for name in sheet.named(pattern) if name in sheet.unused):
            if term in AUDIENCE_COLUMNS:
                cells = {cell.lower() for cell in sheet.beside.cells(column) if cell}
                is_like, matters = bool(cells - _NOTHING), has_audiences
            elif term in ("start", "end") and clock:
                times = read_times(sheet.beside, column, optional=True)
                is_like, matters = (
                    (times > RECENT).any(),
                    term == "end" or (times > clock.now).any(),
                )
            else:
                is_like, matters = (sheet.beside.numbers_or(column, np.nan) > 0).any(), True
            problem = f"`{column}` is not read, and looks like each ad's `{term}`."
            remedy = (
                f"Give --columns ads.{term}={shlex.quote(column)} if it is, or --columns "
                f"ads.{term}=none if it is not."
            )
            if is_like and matters:
                sheet.refuse(problem, remedy)
            elif is_like:
                sheet.warn(f"{problem} {remedy}")
