"""Spark's failures, reworded: what failed, its root cause, and the setting that mends it."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from socialads_spark.engines.spark.session import delta_flags
from socialads_spark.errors import InputError
from socialads_spark.lake.publish import WriteConflict
from socialads_spark.storage.locations import redact

# Spark Connect and classic Spark raise different classes, but name the same error conditions.
_CONFLICT = re.compile(
    r"DELTA_(CONCURRENT_|PROTOCOL_CHANGED|METADATA_CHANGED)|TABLE_OR_VIEW_ALREADY_EXISTS"
    r"|(Concurrent(Append|Delete\w+|Write|Transaction)|(Protocol|Metadata)Changed)Exception"
)
_NO_DELTA = re.compile(
    r"DATA_SOURCE_NOT_FOUND.*\bdelta\b|DELTA_CONFIGURE_SPARK_SESSION|EXTERNAL_METADATA_UNSUPPORTED"
    r"|Cannot find catalog plugin class.*DeltaCatalog"
)
_HEAP = r"OutOfMemoryError|SparkOutOfMemory|exit(ed with)? code:? 52\b"
_MEMORY_REMEDIES = (  # the first that matches
    (
        r"spark\.driver\.maxResultSize",
        "The results are over the driver's limit. Give --staging, or raise "
        "spark.driver.maxResultSize.",
    ),
    (
        rf"(?s)\A(?=.*(executor \d|ExecutorLostFailure)).*({_HEAP})",
        "An executor's JVM ran out of memory. Raise spark.executor.memory, or give --staging.",
    ),
    (_HEAP, "The driver's JVM ran out of memory. Raise spark.driver.memory, or give --staging."),
    (
        r"MemoryError|OOMKilled|exceeding (physical |virtual )?memory limits"
        r"|exit (code|status):? 137|Python worker exited unexpectedly",
        "An executor's Python died, most likely for want of memory. Raise "
        "spark.executor.memoryOverhead, and spark.executor.pyspark.memory if it is set, or lower "
        "spark.executor.cores.",
    ),
)


class SparkFailure(RuntimeError, OSError):
    """Spark failed, and not for its input. As an OSError, it is shown without our traceback."""


@contextmanager
def spark_errors(
    kind: type[Exception], prefix: str = "", storage_options: Mapping[str, str] | None = None
) -> Iterator[None]:
    """Reword Spark's errors without their Java stack trace and without credentials."""
    try:
        yield
    except (InputError, MemoryError, SparkFailure):
        raise
    except Exception as error:
        text = redact(_whole_text(error), storage_options)
        if _NO_DELTA.search(text):
            raise InputError(
                f"This Spark session has no Delta Lake. Start it with: {delta_flags()}"
            ) from None
        message = prefix + _summary(text)
        for sign, remedy in _MEMORY_REMEDIES:
            if re.search(sign, text):
                raise SparkFailure(f"{message}\n{remedy}") from None
        if re.search(r"TIMESTAMP\(NANOS", text):
            message += (
                "\nSpark reads no times in nanoseconds. Write them in microseconds, as with "
                "to_parquet(coerce_timestamps='us') in pandas, or use --engine local."
            )
        is_conflict = _CONFLICT.search(f"{type(error).__name__} {text}")
        raise (WriteConflict if is_conflict else kind)(message) from None


def _whole_text(error: Exception) -> str:
    """PySpark keeps the Java trace, where the causes are, apart from many of its messages."""
    traces = (vars(error).get(name) for name in ("stackTrace", "_stackTrace", "_stacktrace"))
    return "\nJVM stacktrace:\n".join([str(error), *(t for t in traces if isinstance(t, str))])


def _summary(text: str) -> str:
    top = re.split(r"\n\s*(?:at |JVM stacktrace)", text)[0].strip()
    top = re.sub(r"^An error occurred while calling \S+\s*:\s*", "", top)
    causes = re.findall(r"(?m)^Caused by: (.*(?:\n(?!\s*(?:at |\.\.\. )|Caused by).+)*)", text)
    cause = causes[-1].strip() if causes else ""
    return top if (cause.partition(": ")[2] or cause) in top else f"{top}\nCaused by: {cause}"
