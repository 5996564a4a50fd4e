"""Numbers and sentences, worded the same on the terminal and on the page."""

import math
from decimal import ROUND_DOWN, Decimal
from typing import Any

from socialads_spark.status import WIDE, steadier

UNKNOWN = "n/a"
_HEADINGS = {"paid": "From the ad", "earned": "Through friends", "expected_billing": "Billing"}
_UNITS = {"d": 86_400, "h": 3_600, "m": 60, "s": 1}


def heading(column: str) -> str:
    return _HEADINGS.get(column, column.replace("_", " ").capitalize())


def amount(number: float) -> str:
    """Two decimals, or two significant digits where those would read as zero."""
    return f"{number:.2g}" if 1e-9 < abs(number) < 0.01 else f"{number:z,.2f}"


def span(seconds: float) -> str:
    """Spell a span of time as the flags take it."""
    fitting = (u for u, size in _UNITS.items() if seconds >= (3 if seconds % size else 1) * size)
    unit = next(fitting, "s")
    return f"{float(f'{seconds / _UNITS[unit]:.3g}'):g}{unit}"


def percent_of(part: float, whole: float, decimals: int = 1) -> str:
    return f"{part / whole:z,.{decimals}%}" if whole > 0 else UNKNOWN


def percent_at_least(share: float | None, decimals: int = 0) -> str:
    """A guarantee, so rounded down: in decimal, because 0.29 * 100 is below 29 in binary."""
    if share is None or not math.isfinite(share):
        return UNKNOWN
    percent = (Decimal(str(share)) * 100).quantize(Decimal(10) ** -decimals, ROUND_DOWN)
    return f"{percent.normalize():zf}%"


def regret_share(run: dict[str, Any]) -> str:
    return percent_of(run["regret"], run["budget"], decimals=2)


def miss_share(run: dict[str, Any]) -> str:
    return percent_of(run["expected_miss"], run["budget"], decimals=2)


def best_possible(run: dict[str, Any]) -> str:
    """What a proven share is of. A run of format 1 names no objective."""
    whose = {"average": " for the average campaign", "risk": " for a single campaign"}
    return f"the best possible{whose.get(run.get('objective', ''), '')}"


def later_waves(run: dict[str, Any]) -> int:
    return int(run["settings"].get("waves_left", 1)) - 1


def is_paced(run: dict[str, Any]) -> bool:
    return bool(later_waves(run) or run["inputs"].keys() & {"shown", "engaged"})


def single_campaigns(run: dict[str, Any]) -> str:
    who = "With no later wave, a single campaign" if later_waves(run) else "A single campaign"
    share = f" ({miss_share(run)})" if run["budget"] else ""
    return (
        f"{who} is expected to miss the budgets by {amount(run['expected_miss'])}{share}, "
        f"and to bill {amount(run['expected_billing'])}."
    )


def advice(run: dict[str, Any]) -> str | None:
    """What to change, where chance is much of the miss."""
    if run["expected_miss"] is None or later_waves(run):
        return None
    is_wide = run["expected_miss"] - run["regret"] > WIDE * run["budget"]
    return f"Single campaigns vary widely: {steadier(run['objective'])}." if is_wide else None


def proof(run: dict[str, Any]) -> str:
    share = percent_at_least(run["proven_share"])
    if share in (UNKNOWN, "0%"):
        return "No share of the best possible is proven."
    confidence = f"{percent_at_least(run['bound_confidence'], decimals=4)} confidence"
    basis = "by a bound that needs no sample" if run["bound_confidence"] == 1 else confidence
    return f"This is at least {share} of {best_possible(run)} ({basis})."


def causes(row: dict[str, Any]) -> str:
    """Say how the engagements of a statement came about, and how sure that is."""
    if not (count := row["engagements"]):
        return "Nobody has engaged."
    paid, earned, organic = (
        f"{row[name] / count:.0%} ({row[f'{name}_p05'] / count:.0%} to "
        f"{row[f'{name}_p95'] / count:.0%})"
        for name in ("paid", "earned", "organic")
    )
    return (
        f"Of the engagements, {paid} came from the ad itself, {earned} through a friend, and "
        f"{organic} by neither. These are estimates with 90% ranges; the money is counted."
    )
