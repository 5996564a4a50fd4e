"""Who plans a simulated day: what any pacer must do, and our planner as one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from socialads_spark.campaign.day import Day
from socialads_spark.campaign.earlier import EarlierWave, needed
from socialads_spark.scoring.delivery import noted
from socialads_spark.session import Session


class Planned(NamedTuple):
    seeds: Sequence[np.ndarray]  # of each ad
    pacer: "Pacer"  # for the next day, with whatever it has noted


class Pacer(Protocol):
    @property
    def is_portable(self) -> bool:
        """Whether it may plan on a worker."""

    def plan(self, session: Session, day: Day, logs: dict[str, pa.Table]) -> Planned:
        """`logs` are the rows from which the day was read."""


@dataclass(frozen=True)
class Ours:
    """The planner of `allocate`, with the waves that it would have stored."""

    is_portable: bool
    earlier: Sequence[EarlierWave]

    def plan(self, session: Session, day: Day, logs: dict[str, pa.Table]) -> Planned:
        assert day.clock
        kept = self.earlier[needed([wave.now for wave in self.earlier], day.campaign, day.clock)]
        market = session.market(replace(day, earlier=kept))
        seeds = market.seeds()
        return Planned(seeds, replace(self, earlier=[*kept, noted(market, seeds)]))
