"""The stored statements, which are closed: what they billed and gave away stays so."""

import base64
import json
import math
import zlib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from socialads_spark.campaign.ads import Ad
from socialads_spark.campaign.billing.account import COUNTS, MARK, POSTING, TALLY, Account
from socialads_spark.errors import InputError
from socialads_spark.progress import name_some

Statement = dict[str, Any]  # a row of the table `statements`
_ARRAYS = (POSTING, MARK, TALLY)


@dataclass(frozen=True)
class Ledger:
    statements: dict[str, list[Statement]] = field(default_factory=dict)  # by ad, the oldest first

    @staticmethod
    def of(rows: Iterable[Statement]) -> "Ledger":
        """Of two statements of one ad and one `now`, the later in the list counts."""
        by_ad: dict[str, dict[float, Statement]] = {}
        for row in rows:
            by_ad.setdefault(row["ad_id"], {})[row["now"].timestamp()] = row
        return Ledger({ad: [rows[now] for now in sorted(rows)] for ad, rows in by_ad.items()})

    def before(self, moment: float, ads: Collection[str]) -> "Ledger":
        """Return the ledger without the statements of these ads from a moment on."""
        return Ledger(
            {
                ad: [row for row in rows if ad not in ads or row["now"].timestamp() < moment]
                for ad, rows in self.statements.items()
            }
        )

    def latest(self, ad: str, moment: float = math.inf) -> Statement | None:
        """Return an ad's last statement up to a moment."""
        rows = self.statements.get(ad, [])
        return next((row for row in reversed(rows) if row["now"].timestamp() <= moment), None)

    def account(self, ad: Ad) -> Account:
        rows, parts = self.statements.get(ad.id, []), []
        for previous, row in zip([None, *rows], rows, strict=False):
            if row["currency"] and row["currency"] != (ad.currency or row["currency"]):
                raise InputError(
                    f"ads: `currency` of {name_some([ad.id])} is {ad.currency}, but its stored "
                    f"statements are in {row['currency']}. Give that, or sell it under a new ad_id."
                )
            part = _of_format_4(ad, row, previous) if row["ledger"] is None else _decoded(row)
            parts.append(part._replace(closed_at=row["now"].timestamp()))
        prices = [(row["now"].timestamp(), _price_of(ad, row)) for row in rows]
        return Account().followed_by(*parts)._replace(prices=prices)

    def less_former_members(self, ads: Sequence[Ad]) -> list[Ad]:
        """Take off each group's budget what was billed under it to ads that are no longer in it."""
        groups, spent = {ad.id: ad.budget_group for ad in ads}, dict[str | None, float]()
        for ad, rows in self.statements.items():
            for before, row in zip([0.0, *(r["billed_to_date"] for r in rows)], rows, strict=False):
                if row["billed_to_date"] != before and (group := group_of(row)) != groups.get(ad):
                    spent[group] = spent.get(group, 0) + row["billed_to_date"] - before
        return [
            replace(ad, group_budget=max(ad.group_budget - spent[ad.budget_group], 0))
            if ad.budget_group and ad.budget_group in spent
            else ad
            for ad in ads
        ]


def terms_of(statement: Statement) -> dict[str, Any]:
    """Return the terms on which it was billed. One of format 4 has none."""
    return json.loads(statement["terms"] or "{}")


def group_of(statement: Statement) -> str | None:
    return terms_of(statement).get("budget_group")


def _price_of(ad: Ad, statement: Statement) -> float:
    """Return the stated price of what the ad is billed for, or today's if it states none."""
    kind, units = ("cpm", 1000) if ad.by_impression else ("cpe", 1)
    price = terms_of(statement).get(kind)
    return ad.cpe if price is None else price / units


def encoded(account: Account) -> str:
    """Return the `ledger` cell of a statement, which is empty if it adds nothing."""
    arrays = account.postings, account.marks, account.tallies
    if not any(map(len, arrays)):
        return ""
    return " ".join(base64.b64encode(zlib.compress(a.tobytes(), 1)).decode() for a in arrays)


def _decoded(statement: Statement) -> Account:
    cells = (zlib.decompress(base64.b64decode(cell)) for cell in statement["ledger"].split())
    return Account(*map(np.frombuffer, cells, _ARRAYS))  # type: ignore[arg-type]


def _of_format_4(ad: Ad, statement: Statement, previous: Statement | None) -> Account:
    """Such a statement has the sums of the ad's whole life, and nothing of its days or rows."""
    posting = np.zeros(1, POSTING)
    figures = (*COUNTS, "billed", "given_away")
    for name in figures:
        posting[name] = statement[name] - (previous[name] if previous else 0)
    last = np.nextafter(statement["now"].timestamp(), -np.inf)
    first = max(previous["now"].timestamp() if previous else -np.inf, ad.terms.start)
    posting[["day", "first", "last"]] = np.nan, min(first, last), last
    has_figures = any(posting[name][0] for name in figures)
    return Account(posting if has_figures else posting[:0], unmarked=statement["engagements"])
