"""The options with which Spark's readers and writers reach a location."""

import re
from typing import TYPE_CHECKING

from socialads_spark.engines.spark.dialect import is_connect
from socialads_spark.storage.locations import Location, is_secret

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_ENDPOINT = "fs.s3a.endpoint"
_REDACTED_BY_SPARK = re.compile(r"secret|password|token|access\.key")  # its default


def hadoop_options(spark: "SparkSession", location: Location) -> dict[str, str]:
    options = location.spark_options
    # Spark hands its driver's keys to the executors, but not all that says where the server is.
    inherited = location.with_environment().spark_options
    if _ENDPOINT in inherited and not (is_connect(spark) or _site_has_endpoint(spark)):
        options = inherited
    return _hidden(options)


def _site_has_endpoint(spark: "SparkSession") -> bool:
    return spark.sparkContext.getConf().contains(f"spark.hadoop.{_ENDPOINT}")


def _hidden(options: dict[str, str]) -> dict[str, str]:
    """Move each secret to a name that Spark keeps out of its event log and its web pages.

    Hadoop expands `${name}` in a value. Delta passes on only the names that begin with `fs.`.
    """
    hidden = dict(options)
    for number, (name, value) in enumerate(options.items()):
        if is_secret(name) and not _REDACTED_BY_SPARK.search(name):
            stand_in = f"fs.socialads.secret.{number}"
            hidden |= {name: f"${{{stand_in}}}", stand_in: value}
    return hidden
