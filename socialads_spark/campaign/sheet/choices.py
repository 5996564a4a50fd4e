"""A sheet's words for pacing, and which way its priorities run."""

import re

import numpy as np

from socialads_spark.campaign.sheet.opening import Sheet
from socialads_spark.sources.columns.words import words_of

_ASAP = r"\b(asap|accelerated|fast|no pacing)\b"
_EVEN = r"\b(even|evenly|standard|smooth)\b"


def read_pacing(sheet: Sheet) -> np.ndarray:
    """Say for each row whether it is in a hurry."""
    cells = [words_of(cell or "") or "even" for cell in sheet.rows.cells("pacing")]
    is_asap, is_even = (np.array([bool(re.search(p, c)) for c in cells]) for p in (_ASAP, _EVEN))
    remedy = "Write one of those; or, to pace all evenly, give --columns ads.pacing=none."
    sheet.rows.flag(is_asap == is_even, "pacing", "is neither even nor asap", remedy)
    return is_asap


def read_priorities(sheet: Sheet) -> np.ndarray:
    """Return each row's weight. Ranks, of which the lowest wins, get weights inverse to them."""
    rows, winner = sheet.rows, sheet.hints.priority
    given = rows.numbers_or("priority", np.nan)
    numbers = np.unique(given[~np.isnan(given)])
    if winner == "lowest" and len(numbers):
        ranks = given + (numbers[0] == 0)
        return np.nan_to_num(np.nanmax(ranks) / ranks, nan=1.0)
    # Ad servers rank their types of ads, and the lowest number wins.
    types = [] if winner or sheet.looks_back else sheet.named(r"(.* )?(type|class|tier|level)")
    if types and len(numbers) > 1 and not (numbers % 1).any():
        remedy = "Give --sheet priority=lowest if the lowest number wins, or else priority=highest."
        sheet.refuse(f"beside `{types[0]}`, `priority` may be a rank and not a weight.", remedy)
    remedy = "Give a weight over 0, or --sheet priority=lowest if these are ranks."
    rows.flag(given == 0, "priority", "is zero", remedy)
    return np.nan_to_num(given, nan=1.0)
