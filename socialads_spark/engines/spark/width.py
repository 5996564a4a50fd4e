"""How many tasks a round is cut into."""

import functools
from typing import TYPE_CHECKING

from socialads_spark.engines.spark.dialect import is_connect

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

TASKS_PER_CORE = 2
# Where the cluster's size is not known yet. More would ask for executors in vain.
UNKNOWN_CORES = 16


def round_width(spark: "SparkSession") -> int:
    """Dynamic allocation grants executors for waiting tasks, so there are more tasks than cores."""
    if is_connect(spark):  # a client cannot ask
        return TASKS_PER_CORE * UNKNOWN_CORES
    context, setting = spark.sparkContext, functools.partial(spark.conf.get, default=None)
    per_executor = int(setting("spark.executor.cores") or 1)
    expected = per_executor * int(setting("spark.executor.instances") or 0)
    if str(setting("spark.dynamicAllocation.enabled")).lower() == "true":
        most = per_executor * int(setting("spark.dynamicAllocation.maxExecutors") or UNKNOWN_CORES)
        expected = max(expected, min(most, UNKNOWN_CORES))
    is_local = (context.master or "").partition("[")[0] == "local"
    return TASKS_PER_CORE * max(context.defaultParallelism, 0 if is_local else expected)
