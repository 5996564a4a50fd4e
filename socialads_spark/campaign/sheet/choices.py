"""A sheet's words for pacing, and which way its priorities run."""

import re

import numpy as np

from socialads_spark.campaign.sheet.opening import Sheet
from socialads_spark.sources.columns.words import KIND, words_of

_HURRIED = (
    r".*\b(asap|accelerated?|fast|quick(ly)?|soon|immediate(ly)?|aggressive|unpaced|no pacing)\b.*"
)
_AHEAD = r".*\b(front ?load(ed)?|ahead)\b.*"
_EVEN = r".*\b(even(ly)?|standard|smooth|uniform|normal|balanced|linear|steady|spread|default)\b.*"
# The kinds of ad that any ad server puts first, and last.
_FIRST, _LAST = (
    r".*\b(?<!non )(sponsor|guaranteed|premium|exclusive).*",
    r".*\b(house|remnant|filler|backfill|bulk)\b.*",
)


def read_pacing(sheet: Sheet) -> np.ndarray:
    """Say for each row whether it is in a hurry."""
    cells = [words_of(cell or "") or "even" for cell in sheet.rows.cells("pacing")]
    is_asap, is_ahead, is_even = (_matching(cells, own) for own in (_HURRIED, _AHEAD, _EVEN))
    is_other = ~(is_asap | is_ahead | is_even)
    sheet.rows.flag(
        is_other, "pacing", "is neither even nor asap", "Write one of those, or nothing."
    )
    if (is_ahead & ~is_asap).any():
        sheet.warn("a `pacing` that runs ahead of an even one was read as `even`.")
    return is_asap


def read_priorities(sheet: Sheet) -> np.ndarray:
    """Return each row's weight. Ranks, of which the lowest wins, get weights inverse to them."""
    rows, winner = sheet.rows, sheet.hints.priority
    given = rows.numbers_or("priority", np.nan)
    is_given = ~np.isnan(given)
    if winner == "lowest" and is_given.any():
        ranks = given + (given[is_given].min() == 0)
        return np.nan_to_num(ranks[is_given].max() / ranks, nan=1.0)
    if not winner and len(np.unique(given[is_given])) > 1:
        _check_direction(sheet, given)
    remedy = "Give a weight over 0, or --sheet priority=lowest if these are ranks."
    rows.flag(given == 0, "priority", "is zero", remedy)
    return np.nan_to_num(given, nan=1.0)


def _check_direction(sheet: Sheet, given: np.ndarray) -> None:
    advice = "Give --sheet priority=lowest if the lowest number wins, or else priority=highest."
    kinds, is_given = sheet.named(KIND), ~np.isnan(given)
    for column in kinds:
        cells = [words_of(cell or "") for cell in sheet.beside.cells(column)]
        order = (_matching(cells, _FIRST) * 1.0 - _matching(cells, _LAST))[is_given]
        if np.sum((order - order.mean()) * given[is_given]) < -1e-9:
            problem = f"by `{column}`, the ads that should go first have the lowest `priority`."
            return sheet.refuse(problem, advice)
    is_exported = kinds or not all(map(sheet.is_ours, sheet.names))
    if is_exported and not (given[is_given] % 1).any():
        sheet.warn(f"`priority` was read as a weight, of which the highest wins. {advice}")


def _matching(cells: list[str], pattern: str) -> np.ndarray:
    return np.array([bool(re.fullmatch(pattern, cell)) for cell in cells], np.bool_)
