"""From the ad server's two logs to the flight so far."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from socialads_spark.campaign.campaign import Campaign
from socialads_spark.campaign.clock import Clock
from socialads_spark.campaign.flight import NONE_LATE, Flight, Late, read_flight
from socialads_spark.campaign.sifting import Sifted, sift
from socialads_spark.engines.base import Engine
from socialads_spark.policy import Policy
from socialads_spark.sources.columns.checks import Faults
from socialads_spark.sources.parts import Source, collect

LOGS = ("shown", "engaged")


@dataclass(frozen=True)
class Logs:
    """Those of the logs that were given, and what is known of the rows that were sifted out."""

    sources: Mapping[str, Source]
    ended: np.ndarray | int = 0  # [2, ads]; the engagements and the units of ads that have ended
    late: Late = NONE_LATE
    totalled: Mapping[str, Sifted] = field(default_factory=dict)  # for a run that looks back

    def sifted(
        self,
        engine: Engine,
        campaign: Campaign,
        policy: Policy,
        clock: Clock | None,
        faults: Faults,
        looks_back: bool = False,
    ) -> "Logs":
        """Return the logs without the rows that no wave from this one on has any need of."""
        if not (clock and campaign.ads):
            return self
        logs, ended = dict[str, Sifted](), np.zeros((2, len(campaign.ads)))
        for name, source in self.sources.items():
            with faults.gathering():
                logs[name] = sift(engine, name, source, campaign, policy, clock, faults, looks_back)
                ended += logs[name].ended * [[name == "engaged"], [True]]
        return Logs(
            {name: own.source for name, own in logs.items()},
            # Logs that were sifted before still have an ended ad's latest rows, which are counted.
            np.maximum(ended, self.ended),
            logs["shown"].late if "shown" in logs else NONE_LATE,
            logs if looks_back else {},
        )

    def flight(
        self,
        campaign: Campaign,
        clock: Clock | None,
        run_id: str | None,
        faults: Faults,
        warnings: list[str],
    ) -> Flight:
        """Read sifted logs, but for the pairs that are marked as those of this very run."""
        rows = {}
        for name, source in self.sources.items():
            with faults.gathering():
                rows[name] = collect(name, source, faults)
        shown, engaged = map(rows.get, LOGS)
        flight = read_flight(shown, engaged, campaign.ads, campaign.index, run_id, warnings, clock)
        engagements, billed = np.array([flight.engagements, flight.billed]) + self.ended
        return replace(flight, engagements=engagements, billed=billed, late=self.late)
