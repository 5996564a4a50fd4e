"""Random order books with their logs, and a clerk who bills them row by row in exact fractions."""

import math
from collections import Counter, defaultdict
from datetime import UTC, datetime, time, timedelta
from fractions import Fraction
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from tests.support.markets import ad, ads_of, day, loners

LOG = pa.schema(
    {
        "ad_id": pa.string(),
        "user_id": pa.int64(),
        "time": pa.timestamp("us", "UTC"),
        "billed_amount": pa.float64(),
    }
)


def exact(number):
    return Fraction(str(number))


class Book:
    """Ads of every kind. The logs have repeats, strangers, free rows, credits and stray dates."""

    def __init__(self, seed, currencies=(None,)):
        self.rng = rng = np.random.default_rng(seed)
        self.zone, self.window = ("UTC", "Europe/Berlin", "Asia/Kolkata")[seed % 3], seed % 4
        self.ads = []
        for k in range(8):
            first = -int(rng.integers(8, 18))
            row = ad(
                f"a{k}", round(rng.uniform(10, 70), 2), first, first + int(rng.integers(4, 16))
            )
            row |= {"cpe": round(rng.uniform(0.3, 2), 3), "owner": ("Acme", "Bolt")[k // 4]}
            row |= {"currency": currencies[k // 4 % len(currencies)]}
            row |= {"cpe": None, "cpm": 333.0} if k in (2, 7) else {}
            row |= {"daily_budget": float(rng.integers(2, 6))} if k in (1, 2, 4, 5) else {}
            row |= {"budget_group": "g", "group_budget": 61.0} if k < 3 else {}
            self.ads.append(row | ({"budget": None} if k in (0, 4) else {}))
        self.logs = {name: self._rows() for name in ("shown", "engaged")}

    def _rows(self):
        rng, amounts = self.rng, [None] * 8 + [0.0, 0.0, 0.25, 0.25, 1.115, -0.25]
        rows = [
            {
                "ad_id": f"a{rng.integers(8)}",
                "user_id": int(rng.integers(90)),  # the graph has 80
                "time": self.midnight(day(-19)).astimezone(UTC) + timedelta(minutes=int(minute)),
                "billed_amount": amounts[rng.integers(len(amounts))],
            }
            for minute in rng.choice(20 * 24 * 60, 900, replace=False)
        ]
        return rows + rows[:40]

    def midnight(self, date):
        return datetime.combine(date, time(), ZoneInfo(self.zone))

    def tables(self, ads=None, **logs):
        logs = {name: pa.Table.from_pylist(rows, LOG) for name, rows in (self.logs | logs).items()}
        settings = {"zone": self.zone, "attribution_window": f"{self.window}d"}
        return {"edges": loners(80), "ads": ads_of(*ads or self.ads), **logs, **settings}

    def entries(self, now):
        """Return (ad, day, billed, given away) for each row before a date that counts."""
        ads, rows, entries = {row["ad_id"]: row for row in self.ads}, [], []
        for log, events in self.logs.items():
            rows += {(e["time"], log, e["ad_id"], e["user_id"], e["billed_amount"]) for e in events}
        rows = sorted(
            (row for row in rows if row[0] < self.midnight(now)), key=lambda r: (r[0], r[2])
        )
        net, by_day, charged, given = Counter(), Counter(), set(), set()
        is_counted = defaultdict(list)  # of each charge of a user in one log
        for moment, log, name, user, amount in rows:
            if (amount or 0) > 0 or (amount is None and log == self._log_of(ads[name])):
                is_counted[log, name, user].append(self._counts(ads[name], log, moment))
            terms, date = ads[name], moment.astimezone(ZoneInfo(self.zone)).date()
            if amount is not None and amount < 0:
                is_void = is_counted[log, name, user] and not any(is_counted[log, name, user])
                if not (is_void or (log == "engaged" and (name, user) in given)):
                    entries.append((name, date, -min(-exact(amount), net[name]), 0))
                    net[name] += entries[-1][2]
                continue
            if amount == 0 or not self._counts(terms, log, moment) or (name, user) in charged:
                continue
            price = exact(terms["cpe"]) if terms["cpe"] else exact(terms["cpm"]) / 1000
            value = price if amount is None else exact(amount)
            rooms = [value, exact(terms["budget"] or 10**9) - net[name]]
            if daily := terms.get("daily_budget"):
                rooms.append(exact(daily) - by_day[name, date])
                if date > terms["end"]:
                    rooms.append(
                        exact(daily) * ((terms["end"] - terms["start"]).days + 1) - net[name]
                    )
            if terms.get("budget_group"):
                members = (other for other in ads if ads[other].get("budget_group"))
                rooms.append(exact(terms["group_budget"]) - sum(net[other] for other in members))
            billed = max(min(rooms), 0)
            net[name] += billed
            by_day[name, date] += billed
            if log == "engaged":
                charged.add((name, user))
                given |= {(name, user)} if not billed else set()
            entries.append((name, date, billed, value - billed))
        return entries

    def owed(self, now, column=2):
        sums = dict.fromkeys((row["ad_id"] for row in self.ads), 0)
        for entry in self.entries(now):
            sums[entry[0]] += entry[column]
        return sums

    def _log_of(self, terms):
        return "engaged" if terms["cpe"] else "shown"

    def _counts(self, terms, log, moment):
        end = self.midnight(terms["end"] + timedelta(1)).astimezone(UTC)
        end += timedelta(self.window if log == "engaged" else 0)
        return log == self._log_of(terms) and self.midnight(terms["start"]) <= moment < end


def cents(amount):
    return math.floor(100 * amount + Fraction(1, 2)) / 100
