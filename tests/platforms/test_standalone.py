"""The spark-submit commands of docs/spark.md, on a master and two workers."""

import json
import os
import re
import subprocess
import sys
import sysconfig
import venv
from contextlib import suppress
from pathlib import Path

import psutil
import pyarrow as pa
import pytest

from socialads_spark import allocate, evaluate
from tests.support.doc_examples import ROOT, fenced_blocks
from tests.support.small_campaign import rows, stored
from tests.support.spark_servers import (
    PATIENCE,
    running,
    spark_environment,
    standalone_cluster,
    wait_for,
)

pytestmark = pytest.mark.spark

_, ALLOCATE_FROM_ZIP, EVALUATE_FROM_WHEEL = fenced_blocks("docs/spark.md", "bash")
LIBRARIES = Path(sysconfig.get_path("purelib"))


def python_with(folder, *patterns):
    """A Python that has some of our libraries, and no way to import the package."""
    venv.create(folder, symlinks=True)
    (site,) = folder.glob("lib/*/site-packages")
    for library in (path for pattern in patterns for path in LIBRARIES.glob(pattern)):
        if "socialads" not in library.name:
            (site / library.name).symlink_to(library)
    python = str(folder / "bin/python")
    probe = subprocess.run([python, "-I", "-c", "import socialads_spark"], capture_output=True)
    assert b"No module named 'socialads_spark'" in probe.stderr
    return python


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("standalone")


@pytest.fixture(scope="module")
def environment(folder):
    nowhere = f"{os.devnull}/cache"  # not even root can make this folder
    return spark_environment(
        PYSPARK_DRIVER_PYTHON=python_with(folder / "driver", "*"),
        PYSPARK_PYTHON=python_with(
            folder / "executor", "numba*", "llvmlite*", "numpy*", "pyarrow*"
        ),
        NUMBA_CACHE_DIR=nowhere,
        XDG_CACHE_HOME=nowhere,
    )


@pytest.fixture(scope="module")
def dist(folder):
    make = ["make", "-C", ROOT, "dist", f"DIST={folder / 'dist'}", f"PYTHON={sys.executable}"]
    subprocess.run(make, check=True)
    return folder / "dist"


@pytest.fixture(scope="module")
def cluster(folder, environment, dist):
    with standalone_cluster(folder, environment) as cluster:
        yield cluster


@pytest.fixture
def submit(cluster, environment, dist, project):
    (project / "dist").symlink_to(dist)
    variables = environment | {"MASTER": cluster.master}
    return lambda command, log, **options: running(
        ["bash", "-ec", command], log, env=variables, **options
    )


def python_seconds(cluster):
    """The processor time that each executor's Python workers have used."""
    return {
        executor: sum(python.cpu_times().user for python in executor.children(recursive=True))
        for worker in cluster.workers
        for executor in worker.children()
    }


def busy_executor(cluster, before):
    """One that is well into a task. The first to sweep compiles kernels, which takes seconds."""
    with suppress(psutil.NoSuchProcess):
        now = python_seconds(cluster)
        return next((each for each in now if now[each] > before.get(each, 0) + 0.5), None)


def test_allocate_from_a_zip_without_staging_survives_a_killed_executor(submit, cluster, project):
    log = project / "job.log"
    with submit(ALLOCATE_FROM_ZIP, log) as job:
        wait_for(lambda: "Rating the users" in log.read_text(), job, log)
        before = python_seconds(cluster)
        wait_for(lambda: busy_executor(cluster, before), job, log).kill()
        assert job.wait(PATIENCE) == 0, log.read_text()[-5000:]
    while_rating = log.read_text().partition("Rating the users")[2].partition("Choosing seeds")[0]
    assert "ExecutorLostFailure" in while_rating

    written = stored(project / "lake/social_ads", "2026-12-21")
    local = allocate(config="conf/run.toml", engine="local")
    assert written.run["engine"] == "spark"
    assert rows(written.allocations) == rows(local.allocations) != []
    assert rows(written.ad_results) == rows(local.ad_results)


def test_evaluate_from_a_wheel_with_staging(submit, project):
    log = project / "job.log"
    with submit(EVALUATE_FROM_WHEEL, log, stdout=subprocess.PIPE) as job:
        wait_for(lambda: list(project.glob("staging/*/*.arrow")), job, log)
        output, _ = job.communicate(timeout=PATIENCE)
    assert job.returncode == 0, (output, log.read_text()[-5000:])
    assert not list((project / "staging").iterdir())

    # spark-submit mixes the job's two streams, so the object is one line among the progress.
    (line,) = [line for line in output.splitlines() if line.startswith(b'{"run"')]
    printed = json.loads(line)
    local = evaluate(config="conf/run.toml", allocation="data/seeds.csv", engine="local")
    assert printed["run"]["engine"] == "spark"
    assert rows(pa.Table.from_pylist(printed["ads"])) == rows(local.ad_results)


def test_the_engine_at_its_limits_under_the_shipped_sizes(submit, project):
    sizes = (ROOT / "conf/spark-defaults.conf").read_text()
    dynamic = {
        "spark.dynamicAllocation.enabled": "true",
        "spark.dynamicAllocation.shuffleTracking.enabled": "true",
        "spark.task.maxFailures": 1,
    }
    settings = [*re.findall(r"(?m)^(spark\S+) +(\S+)", sizes), *dynamic.items()]
    flags = " ".join(f"--conf {key}={value}" for key, value in settings)
    job, log = ROOT / "tests/support/cluster_job.py", project / "job.log"
    command = f'spark-submit --master "$MASTER" {flags} --py-files dist/socialads_spark.zip {job}'
    with submit(command, log) as process:
        assert process.wait(2 * PATIENCE) == 0, log.read_text()[-5000:]
    seen = json.loads(re.search(r'(?m)^\{"first_tasks.*', log.read_text())[0])
    assert (seen["first_tasks"], seen["executors"]) == (8, 2)
    assert seen["shipped"] == seen["expected"]
    assert "Raise spark.executor.memory" in seen["failure"]
