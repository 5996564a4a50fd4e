"""Fixtures for the whole suite: one Spark session, and an S3 server on this machine."""

import os
from collections.abc import Iterator
from importlib.util import find_spec

import pytest

from socialads_spark.engines import choice
from socialads_spark.engines.spark.session import java_is_installed, open_session
from tests.support.s3 import Bucket, create_bucket, s3_server
from tests.support.spark_servers import LEAN_JVM


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        for need in {"spark", "browser"} & {*getattr(item, "fixturenames", ())}:
            item.add_marker(need)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if item.get_closest_marker("spark") is None:
        return
    if find_spec("pyspark") is None:
        reason = "Spark tests need pyspark: pip install -e '.[spark,test]'"
    elif not java_is_installed():
        reason = "Spark tests need Java 17 or later, as from: apt install openjdk-17-jre-headless"
    else:
        return
    if os.environ.get("CI"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """The suite's Spark session stays active, and would draw `--engine auto` to itself.

    A fixture would come too late for those of a wider scope.
    """
    with pytest.MonkeyPatch.context() as patch:
        if item.get_closest_marker("spark") is None:
            patch.setattr(choice, "spark_is_present", lambda: False)
        return (yield)


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    warehouse = tmp_path_factory.mktemp("warehouse")
    flags = (
        f"--conf 'spark.sql.warehouse.dir={warehouse}' "
        f"--driver-java-options '{LEAN_JVM}' pyspark-shell"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYSPARK_SUBMIT_ARGS", flags)
        session, started = open_session(graphframes=True)
    yield session
    if started:
        session.stop()


@pytest.fixture(scope="session")
def s3_endpoint() -> Iterator[str]:
    with s3_server() as endpoint:
        yield endpoint


@pytest.fixture
def s3(s3_endpoint, monkeypatch) -> Bucket:
    """An empty bucket, with the environment set to reach it and nothing else."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    bucket = create_bucket(s3_endpoint)
    for name, value in bucket.options.items():
        monkeypatch.setenv(name, value)
    return bucket
