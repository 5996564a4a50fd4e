"""Planning a day and scoring that plan, or scoring a given one."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from socialads_spark.campaign.day import Day
from socialads_spark.planning.losses import Loss
from socialads_spark.planning.planner import plan_wave
from socialads_spark.planning.wave import Allocation
from socialads_spark.scoring.campaign import score_campaign
from socialads_spark.scoring.delivery import warn_of_delivery
from socialads_spark.scoring.figures import Bound, Scored
from socialads_spark.scoring.market import score_market
from socialads_spark.scoring.upper_bound import upper_bound
from socialads_spark.session import Session


def score_plan(
    session: Session, day: Day, loss: Loss, given: Sequence[np.ndarray] = ()
) -> tuple[Scored, Callable[[], Bound]]:
    """Return the figures, and a function that bounds the best possible ones, which takes time."""
    if day.clock:
        warn_of_delivery(market := session.market(day))
        seeds, _ = given or market.seeds(), market.outlook
        with session.progress.stage("simulate"):
            scored = score_market(market, seeds, loss)
        return scored, lambda: scored.certain_bound
    wave = session.wave(day)
    allocation = Allocation(given, np.zeros(len(given))) if given else plan_wave(wave)
    with session.progress.stage("simulate"):
        scored = score_campaign(wave, allocation, loss)
    return scored, partial(upper_bound, wave, scored, allocation.plan)
