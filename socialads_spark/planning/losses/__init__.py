"""How a miss is weighed: that of the average campaign, or that of each single one."""

from socialads_spark.planning.losses.average import Average
from socialads_spark.planning.losses.loss import Loss
from socialads_spark.planning.losses.risk import Risk
from socialads_spark.policy import Policy


def loss_of(policy: Policy) -> Loss:
    return Risk(policy.overshoot_cost) if policy.objective == "risk" else Average()
