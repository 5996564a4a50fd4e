import os
import subprocess
import sys

import pytest

from socialads_spark.engines.spark.dialect import delta_package
from socialads_spark.engines.spark.session import open_session, spark_is_present
from socialads_spark.errors import InputError
from tests.support.spark_servers import spark_environment

PLATFORM_VARIABLES = ("PYSPARK_GATEWAY_PORT", "DATABRICKS_RUNTIME_VERSION", "SPARK_REMOTE")

SUBMITTED_JOB = """
import sys
import pyarrow as pa
from deltalake import write_deltalake
from pyspark.sql import SparkSession
from socialads_spark import allocate
from socialads_spark.engines.spark.session import open_session
from socialads_spark.engines.spark.session import spark_is_present
from socialads_spark.engines.spark.store import open_store
from socialads_spark.errors import InputError
from socialads_spark.lake.publish import check_destination

assert spark_is_present()
with SparkSession.builder.getOrCreate() as without_delta:
    write_deltalake("edges", pa.table({"src": [1], "dst": [2], "p": [0.5]}))
    for needs_delta in (
        lambda: check_destination(open_store(without_delta, sys.argv[1]), pa.int64()),
        lambda: allocate("edges", {"ad_id": ["a"], "budget": [1], "cpe": [1]}),
    ):
        try:
            needs_delta()
        except InputError as error:
            print(error)

spark, started = open_session()
assert started and spark.sparkContext.master == "local[1]"
assert spark.conf.get("spark.databricks.delta.snapshotPartitions") == "2"
open_store(spark, sys.argv[1]).replace("runs", pa.table({"a": [1], "run_key": ["0"]}), "true")
"""


def run_python(code, **environment):
    return subprocess.run(
        [sys.executable, "-c", f"from socialads_spark.engines.spark.session import *\n{code}"],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )


def test_looking_for_spark_does_not_import_it():
    looked = run_python("import sys; print(spark_is_present(), 'pyspark' in sys.modules)")
    assert looked.stdout == "False False\n"


@pytest.mark.parametrize("variable", PLATFORM_VARIABLES)
def test_a_platform_shows_in_the_environment(variable, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyspark", None)
    assert not spark_is_present()
    monkeypatch.setenv(variable, "1")
    assert spark_is_present()


def test_missing_pyspark_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyspark", None)
    with pytest.raises(InputError, match=r"socialads-spark\[spark\]"):
        open_session()


@pytest.mark.spark
def test_an_old_spark_is_explained(monkeypatch):
    monkeypatch.setattr("pyspark.__version__", "3.4.4")
    with pytest.raises(InputError, match=r"Spark 3\.4\.4 is too old"):
        open_session()


@pytest.mark.spark
def test_the_delta_jar_matches_spark(monkeypatch):
    monkeypatch.setattr("pyspark.__version__", "4.0.1")
    assert delta_package().startswith("io.delta:delta-spark_4.0_2.13:4.")
    monkeypatch.setattr("pyspark.__version__", "3.5.4+amzn.0")
    assert delta_package().startswith("io.delta:delta-spark_2.12:3.")


@pytest.mark.spark
def test_a_missing_or_broken_java_is_explained(tmp_path):
    assert "needs Java 17" in run_python("open_session()", JAVA_HOME=str(tmp_path)).stderr

    java = tmp_path / "bin" / "java"
    java.parent.mkdir()
    java.write_text("#!/bin/sh\necho 'This Java is too old' >&2\nexit 1\n")
    java.chmod(0o755)
    failed = run_python("open_session()", JAVA_HOME=str(tmp_path))
    assert "This Java is too old" in failed.stderr.partition("InputError: Spark did not start")[2]


def test_an_active_session_is_found_and_left_alone(spark):
    settings = spark.sql("SET").collect()
    assert spark_is_present()
    assert open_session() == (spark, False)
    assert spark.sql("SET").collect() == settings


def test_our_own_session_keeps_to_this_machine(spark):
    assert spark.conf.get("spark.driver.bindAddress") == "127.0.0.1"
    assert spark.sparkContext.uiWebUrl is None
    assert spark.sparkContext.pythonExec == sys.executable


@pytest.mark.spark
def test_under_a_plain_spark_submit_ours_gets_delta_and_the_callers_is_told_how(tmp_path):
    job = tmp_path / "job.py"
    job.write_text(SUBMITTED_JOB)
    flags = (
        "--master local[1] --conf spark.ui.enabled=false "
        "--conf spark.databricks.delta.snapshotPartitions=2"
    )
    submitted = subprocess.run(
        ["spark-submit", *flags.split(), job, tmp_path],
        env=spark_environment(PYSPARK_PYTHON=sys.executable),
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert submitted.returncode == 0, submitted.stdout + submitted.stderr
    remedy = f"no Delta Lake. Start it with: --packages {delta_package()}"
    assert submitted.stdout.count(remedy) == 2
    assert list(tmp_path.glob("runs/_delta_log/*.json"))
