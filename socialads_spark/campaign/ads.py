"""An ad as it was sold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa

from socialads_spark.campaign.terms import Terms

_ALWAYS_ON = Terms()


@dataclass(frozen=True)
class Ad:
    id: str
    budget: float
    cpe: float  # the price of what it is billed for, which the planner calls an engagement
    ctr: float = 1.0
    topics: tuple[float, ...] = ()
    terms: Terms = _ALWAYS_ON
    audience: tuple[str, ...] = ()  # the members of any may be seeds; with none, everyone may
    excluded_audience: tuple[str, ...] = ()
    exclusion_group: str | None = None
    budget_group: str | None = None
    group_budget: float = math.inf
    by_impression: bool = False  # whether it is billed for those, and not for engagements
    currency: str | None = None  # an ISO 4217 code
    frequency_cap: int = 1
    has_ctr: bool = True  # whether the sheet gives `ctr`

    @property
    def has_total(self) -> bool:
        """Whether it or its group has a budget, and not only a daily one."""
        return min(self.budget, self.group_budget) < math.inf

    def described(self) -> dict[str, object]:
        """Return its terms but its dates, under the names of their columns; None for no term."""
        limits = {
            "budget": self.budget,
            "daily_budget": self.terms.daily_budget,
            "group_budget": self.group_budget,
        }
        return {
            **{name: limit if limit < math.inf else None for name, limit in limits.items()},
            "cpe": None if self.by_impression else self.cpe,
            "cpm": float(f"{1000 * self.cpe:.15g}") if self.by_impression else None,
            "ctr": self.ctr,
            "pacing": "asap" if self.terms.is_asap else "even",
            "priority": self.terms.priority,
            "audience": list(self.audience) or None,
            "excluded_audience": list(self.excluded_audience) or None,
            "exclusion_group": self.exclusion_group,
            "budget_group": self.budget_group,
            "currency": self.currency,
            "frequency_cap": self.frequency_cap,
        }


def ad_ids(ads: Sequence[Ad]) -> pa.ChunkedArray:
    return pa.chunked_array([[ad.id for ad in ads]], pa.large_string())


def grouped(names: Sequence[str | None]) -> dict[str, list[int]]:
    """Return the places of each name."""
    places: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        if name is not None:
            places.setdefault(name, []).append(place)
    return places
