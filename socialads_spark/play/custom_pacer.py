"""A user's own pacer: the tables that its function is given, and the pairs that it returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.campaign import Campaign
from socialads_spark.campaign.day import Day
from socialads_spark.campaign.user_tables import read_allocation
from socialads_spark.engines.base import Engine
from socialads_spark.errors import InputError
from socialads_spark.planning.missing_rates import with_rates
from socialads_spark.play.pacers import Planned
from socialads_spark.play.server import TIME
from socialads_spark.session import Session
from socialads_spark.sources.columns.checks import Faults
from socialads_spark.sources.columns.schemas import ALLOCATION
from socialads_spark.sources.parts import collect
from socialads_spark.sources.reading import Reading


@dataclass(frozen=True)
class CustomPacer:
    function: Callable[[dict[str, Any]], Any]
    followers: np.ndarray  # [users]
    is_portable = False  # the function may keep a state, or use the Spark session

    def plan(self, session: Session, day: Day, logs: dict[str, pa.Table]) -> Planned:
        assert day.clock
        tables = {
            "now": day.clock.moment,
            "ads": _ads(with_rates(day)),
            "users": _users(day, self.followers),
            "audiences": _audiences(day.campaign),
            **logs,
        }
        try:
            pairs = self.function(tables)
        except Exception as error:
            raise InputError(f"it raised {type(error).__name__}: {error}") from error
        return Planned(_read_pairs(session.engine, day.campaign, pairs), self)


def _ads(day: Day) -> pa.Table:
    """Return the ads as `allocate` would take them, with what each has spent and has left."""
    ads = day.campaign.ads
    rows = [{"ad_id": ad.id, **ad.described()} for ad in ads]
    columns: dict[str, Any] = {name: [row[name] for row in rows] for name in rows[0]}
    for name in ("audience", "excluded_audience"):  # as text, unless some ad has several
        if all(len(names or ()) < 2 for names in columns[name]):
            columns[name] = pa.array([names and names[0] for names in columns[name]], pa.string())
    for name in ("start", "end"):
        times = (1e6 * getattr(ad.terms, name) for ad in ads)
        columns[name] = pa.array([round(t) if math.isfinite(t) else None for t in times], TIME)
    waves_left = [len(span) if 0 in span else 0 for span in map(day.waves, range(len(ads)))]
    columns |= {"spent": day.spent, "waves_left": waves_left}
    return pa.table(columns | ({"topics": [ad.topics for ad in ads]} if ads[0].topics else {}))


def _users(day: Day, followers: np.ndarray) -> pa.Table:
    factors = day.campaign.ctr_factors
    columns = {
        "user_id": day.campaign.index.ids,
        "attention": day.limits.attention.copy(),  # a table would share the planner's memory
        "visit_rate": day.campaign.visits(np.arange(day.campaign.users)),
        "ctr_factor": np.ones(len(followers)) if factors is None else factors.copy(),
        "room": day.limits.room.clip(0),
        "followers": followers.astype(np.int64),
    }
    return pa.table(columns)


def _audiences(campaign: Campaign) -> pa.Table | None:
    tables = []
    for name, audience in campaign.named_audiences.items():
        ids = campaign.index.ids.filter(audience.has(np.arange(campaign.users)))
        tables.append(pa.table({"audience": pa.repeat(name, len(ids)), "user_id": ids}))
    return pa.concat_tables(tables) if tables else None


def _read_pairs(engine: Engine, campaign: Campaign, pairs: Any) -> list[np.ndarray]:
    """Read a table with `ad_id` and `user_id`, or a list of such tuples."""
    if pairs is None:
        raise InputError("it returned None. Return its pairs, or [] for a day with none.")
    if isinstance(pairs, list | tuple | set) and all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs
    ):
        pairs = {name: [pair[k] for pair in pairs] for k, name in enumerate(("ad_id", "user_id"))}
    faults = Faults()
    source = engine.open(pairs, Reading(ALLOCATION.without("rank", "run_id")))
    rows = collect(ALLOCATION.name, source, faults)
    seeds = read_allocation(rows, campaign.ads, campaign.index, None)
    faults.raise_any()
    return seeds
