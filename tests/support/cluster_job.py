"""Run by spark-submit on a standalone cluster: the engine at its limits. Prints what it saw."""

import functools
import hashlib
import json
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyspark import TaskContext, cloudpickle

from socialads_spark.engines.choice import start_engine
from socialads_spark.engines.spark import engine as spark_engine
from socialads_spark.engines.spark.errors import SparkFailure, spark_errors
from socialads_spark.settings import Settings
from socialads_spark.storage.staging import InMemoryTable

LIMIT = spark_engine.MOST_UNSTAGED_BYTES
spark_engine.pickle = cloudpickle  # executors cannot import this file's tasks by name


def task(function, *arguments, result_bytes=0):
    work = functools.partial(function, *arguments)
    work.result_bytes = result_bytes
    return work


def where():
    time.sleep(0.5)
    return Path.cwd().name, TaskContext.get().partitionId()


def noise():
    return pa.table({"bits": np.random.PCG64(0).random_raw(LIMIT // 8)})


def digest(staged):
    return hashlib.sha1(staged.load()["bits"].chunk(0).buffers()[1]).hexdigest()


if __name__ == "__main__":
    engine = start_engine(Settings(engine="spark"), {})
    places = []
    for _ in range(20):  # until dynamic allocation has answered
        places.append(list(engine.run([task(where)] * 8)))
        if len({executor for executor, _ in places[-1]}) > 1:
            break
    seen = {
        "first_tasks": len({partition for _, partition in places[0]}),
        "executors": len({executor for executor, _ in places[-1]}),
    }

    engine.check_graph_size(LIMIT)
    (table,) = engine.run([task(noise, result_bytes=LIMIT)])
    (seen["shipped"],) = engine.run([task(digest, engine.share(InMemoryTable(table)))])
    del table
    seen["expected"] = digest(InMemoryTable(noise()))

    try:
        with spark_errors(OSError):
            greedy = engine.spark.range(0, 1, 1, 1).selectExpr(
                "repeat('x', cast(id AS int) + 1500000000) AS x"
            )
            greedy.selectExpr("hash(x)").collect()
    except SparkFailure as error:
        seen["failure"] = str(error)
    print(f"\n{json.dumps(seen)}")
