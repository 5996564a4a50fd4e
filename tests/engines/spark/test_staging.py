"""The staging folder: who can read it, how often it is fetched, and that it goes."""

import functools
import os
import shutil
import signal
import stat
import subprocess
import sys
from contextlib import closing

import pyarrow as pa
import pytest

from socialads_spark.engines.choice import start_engine
from socialads_spark.engines.spark.listing import hadoop_options
from socialads_spark.engines.spark.shipping import close_staging, open_staging
from socialads_spark.settings import Settings
from socialads_spark.storage import copies
from socialads_spark.storage.locations import Location
from socialads_spark.storage.staging import StagedFile, Staging

TABLE = pa.table({"id": range(1000)})
STAGE_AND_WAIT = """
import os, signal, sys
import pyarrow as pa
from socialads_spark.engines.spark.shipping import open_staging

staged = open_staging(None, sys.argv[1], {}).put(pa.table({"id": [1]}))
if not (child := os.fork()):
    signal.raise_signal(signal.SIGTERM)
os.waitpid(child, 0)
print(len(staged.load()), flush=True)
sys.stdin.read()
"""


def test_an_executor_fetches_a_file_once_with_the_drivers_s3_settings(spark, s3):
    """The session started before the settings were in the environment, so its workers lack them."""
    with closing(start_engine(Settings(engine="spark", staging=s3.uri), {})) as engine:
        task = functools.partial(StagedFile.load, engine.staging.put(TABLE))
        task.result_bytes = 0
        assert list(engine.run([task])) == [TABLE]
        (key,) = [key for key in s3.contents() if key.endswith(".arrow")]
        s3.client.delete_object(Bucket=s3.name, Key=key)
        assert list(engine.run([task] * 4)) == [TABLE] * 4


def test_copies_make_room_when_the_disk_is_full(s3, tmp_path, monkeypatch):
    monkeypatch.setattr(copies, "_kept_in", tmp_path)
    full = shutil.disk_usage(tmp_path)._replace(free=0)
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: full)
    tables = [TABLE[start:] for start in range(4)]
    loaded = [Staging(Location.parse(s3.uri)).put(table).load() for table in tables]
    assert loaded == tables
    assert len(list(tmp_path.glob("*.arrow"))) == 1


def test_hadoop_finds_a_key_that_is_hidden_from_sparks_log(spark):
    host = "lake.dfs.core.windows.net"
    location = Location.parse(f"abfss://box@{host}/in", {"azure_storage_account_key": "a2V5+/=="})
    settings = spark._jvm.org.apache.hadoop.conf.Configuration(False)
    for name, value in hadoop_options(spark, location).items():
        settings.set(name, value)
    assert "".join(settings.getPassword(f"fs.azure.account.key.{host}")) == "a2V5+/=="


@pytest.mark.parametrize(("umask", "mode"), [(0o022, 0o700), (0o002, 0o770), (0, 0o777)])
def test_only_those_who_may_write_can_read(umask, mode, tmp_path):
    before = os.umask(umask)
    try:
        staging = open_staging(None, str(tmp_path), {})
    finally:
        os.umask(before)
    assert stat.S_IMODE(staging.folder.local_path.stat().st_mode) == mode
    close_staging(staging)


def test_sigterm_removes_the_folder_unless_it_is_for_a_forked_child(tmp_path):
    command = [sys.executable, "-c", STAGE_AND_WAIT, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as job:
        assert job.stdout.readline() == b"1\n"
        job.terminate()
        assert job.wait() == -signal.SIGTERM
    assert not list(tmp_path.iterdir())
