"""From the ad server's two logs to the bills, and what has been delivered so far."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from socialads_spark.campaign.ads import Ad
from socialads_spark.campaign.billing.account import Account, totals
from socialads_spark.campaign.billing.posting import Billable, bill
from socialads_spark.campaign.campaign import Campaign
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.delivery_log import NONE_LATE, DeliveryLog, read_delivery
from socialads_spark.campaign.filtering import COUNTS, FilteredLog, LogFilter
from socialads_spark.campaign.horizon import horizon_of
from socialads_spark.engines.base import Engine
from socialads_spark.errors import InputError
from socialads_spark.policy import Policy
from socialads_spark.progress import name_some
from socialads_spark.sources.columns.checks import Faults
from socialads_spark.sources.parts import Source, collect

LOGS = ("shown", "engaged")


@dataclass(frozen=True)
class Logs:
    """Those of the logs that were given, and the statements that are closed."""

    sources: Mapping[str, Source]
    accounts: Sequence[Account]  # [ads]
    # These are set once a market's logs are filtered.
    found: Mapping[str, FilteredLog] = field(default_factory=dict)
    billable: Billable | None = None
    added: Sequence[Account] = ()  # what the rows add to the accounts
    recent: np.ndarray | int = 0  # as `DeliveryLog.recent_rows`

    def filtered(
        self,
        engine: Engine,
        campaign: Campaign,
        policy: Policy,
        clock: Clock | None,
        faults: Faults,
        looks_back: bool = False,
        run_id: str | None = None,
    ) -> "Logs":
        """Return the logs without the rows that no wave from this one on has any need of."""
        if not (clock and (ads := campaign.ads)):
            return self
        found = {}
        horizons = dict.fromkeys(LOGS, np.full(len(ads) + 1, -np.inf))
        if not looks_back:
            horizons = {n: horizon_of(n, ads, self.accounts, policy, clock).times for n in LOGS}
        for name, source in self.sources.items():
            rule = LogFilter(name, campaign, policy, clock, horizons[name], looks_back, run_id)
            with faults.gathering():
                found[name] = rule.run(engine, source, faults)
        logs = replace(self, sources={name: log.source for name, log in found.items()}, found=found)
        shown, engaged = (logs.counts(name, len(ads)) for name in LOGS)
        is_read = np.array([ad.terms.start for ad in ads]) >= horizons["shown"][:-1]
        pieces = {name: log.pieces for name, log in found.items()}
        billable = Billable(
            shown=pieces.get("shown", []),
            engaged=pieces.get("engaged", []),
            sizes=(shown["staged"] + engaged["staged"])[:-1],
            is_unserved=is_read & (shown["named"][:-1] == 0) & shown["named"].any(),
        )
        # Logs that were filtered before have lost the rows of ended ads.
        recent = np.maximum([shown["recent"], engaged["recent"]], self.recent)
        return replace(logs, billable=billable, recent=recent)

    def counts(self, log: str, ads: int) -> np.ndarray:
        return self.found[log].counts if log in self.found else np.zeros(ads + 1, COUNTS)

    def billed(
        self, engine: Engine, ads: Sequence[Ad], clock: Clock | None, since: float | None = None
    ) -> "Logs":
        """Bill filtered logs. With `since`, the bills can be closed."""
        if self.billable is None:
            return self
        return replace(self, added=bill(engine, self.billable, ads, self.accounts, clock, since))

    def closed(self) -> "Logs":
        """Return the accounts with the bills closed, and no rows."""
        accounts = list(map(Account.followed_by, self.accounts, self.added))
        return Logs({}, accounts, recent=self.recent)

    def delivery(
        self,
        campaign: Campaign,
        clock: Clock | None,
        run_id: str | None,
        faults: Faults,
        warnings: list[str],
    ) -> DeliveryLog:
        """Read filtered logs, but for the pairs that are marked as those of this very run."""
        rows = {}
        for name, source in self.sources.items():
            with faults.gathering():
                rows[name] = collect(name, source, faults)
        postings = [account.postings for account in self.accounts]
        for number, added in enumerate(self.added):
            postings[number] = np.append(postings[number], added.postings)
        shown, engaged = map(rows.get, LOGS)
        delivery = read_delivery(shown, engaged, campaign, postings, run_id, warnings, clock)
        late = self.found["shown"].late if "shown" in self.found else NONE_LATE
        late = late._replace(engagements=self.counts("engaged", len(postings))["late"])
        return replace(delivery, late=late, recent_rows=delivery.recent_rows + self.recent)

    def check_billed(self, ads: Sequence[Ad], accounts: Sequence[Account], clock: Clock) -> None:
        """Refuse a log that has rows of ads which have started, and none within their dates."""
        assert self.billable
        postings = [account.postings for account in accounts]
        for log, figure in zip(LOGS, ("impressions", "engagements"), strict=True):
            counts = self.counts(log, len(ads))[:-1]
            is_named = (counts["named"] > 0) & ~self.billable.is_unserved
            named = [
                ad.id
                for ad, has_rows in zip(ads, is_named, strict=True)
                if has_rows and ad.terms.start < clock.now and ad.by_impression == (log == "shown")
            ]
            is_billed = totals(postings, figure, "credits").any()
            if named and not (is_billed or counts["within"].any()):
                raise InputError(
                    f"{log}: nothing can be billed, as no row of {name_some(named)} has a `time` "
                    "within its ad's dates. Check that column, the ads' `start` and `end`, --zone "
                    "and --attribution-window. If they are right, leave those rows out of the log."
                )
