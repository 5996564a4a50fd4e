"""How a miss is weighed: that of the average campaign, or that of each single one."""

from socialads_spark.planning.losses.average import Average
from socialads_spark.planning.losses.loss import Loss
from socialads_spark.planning.losses.risk import Risk


def loss_of(objective: str, overshoot_cost: float = 1.0) -> Loss:
    return Risk(overshoot_cost) if objective == "risk" else Average()
