"""How a miss is weighed: that of the average campaign, or that of each single one."""

from socialads_spark.planning.losses.average import Average
from socialads_spark.planning.losses.loss import Loss
from socialads_spark.planning.losses.risk import Risk

LOSSES: dict[str, Loss] = {loss.name: loss for loss in (Average(), Risk())}
