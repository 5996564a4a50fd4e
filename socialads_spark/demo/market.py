"""A small made-up market on the demo's graph."""

from datetime import date, timedelta
from typing import Any

import numpy as np
import pyarrow as pa

FIRST_DAY, TODAY = date(2026, 4, 4), date(2026, 4, 7)
LIMITS = {"attention": 2, "attention_window": "1d", "appeal_deviation": 0.3}

_COLUMNS = ("ad_id", "topic", "budget", "cpe", "ctr", "start", "end", "audience")
# Each ad's row, with its dates as days after the first.
_ADS: tuple[tuple[Any, ...], ...] = (
    ("board-game", "games", 450.0, 1.5, 0.05, 0, 7, None),
    ("city-break", "travel", 1_200.0, 4.0, 0.04, 1, 6, None),
    ("flash-sale", "food", 200.0, 2.0, 0.06, 0, 2, None),
    ("marathon", "sport", 1_500.0, 3.0, 0.03, 1, 5, "runners"),
    ("running-shoes", "sport", 240.0, 3.0, 0.06, 0, 9, "runners"),
    ("sourdough-kit", "food", 600.0, 2.5, 0.05, 5, 10, None),
)


def market_tables(users: int) -> dict[str, pa.Table]:
    """Return the ads, users and audiences, where the users' ids count from 0."""
    ads, ids = [dict(zip(_COLUMNS, row, strict=True)) for row in _ADS], np.arange(users)
    for ad in ads:
        ad |= {name: FIRST_DAY + timedelta(ad[name]) for name in ("start", "end")}
    visit_rates = np.random.default_rng(2).beta(2, 3, users).round(2)
    return {
        "ads": pa.Table.from_pylist(ads),
        "users": pa.table({"user_id": ids, "visit_rate": visit_rates}),
        "audiences": pa.table({"audience": ["runners"] * len(ids[::4]), "user_id": ids[::4]}),
    }
