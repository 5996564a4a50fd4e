import os
import subprocess
import sys
import traceback

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from socialads_spark.engines.local import store as module
from socialads_spark.engines.local.store import read_delta
from socialads_spark.errors import InputError
from socialads_spark.lake.publish import check_destination, publish, read_run
from socialads_spark.storage.locations import Location
from tests.support.preload import preloading
from tests.support.publishers import local_store
from tests.support.runs import make_run
from tests.support.s3 import KEY_ID, SECRET
from tests.support.stars import flags
from tests.support.stores import check_added_columns, check_overwrite

EDGES = pa.table({"Src": ["a"], "p": [[0.5, 0.25]], "tags": [["x"]], "ad_id": ["007"]})


def test_read_delta_gives_plain_types_and_the_version(tmp_path):
    for _ in range(2):
        write_deltalake(tmp_path, EDGES, mode="append", partition_by="ad_id")
    assert read_delta(Location.parse(tmp_path)) == (pa.concat_tables([EDGES, EDGES]), 1)


def test_read_delta_keeps_to_the_version_it_opened(tmp_path, monkeypatch):
    write_deltalake(tmp_path, EDGES)
    open_table = module._open

    def open_then_append(location):
        table = open_table(location)
        write_deltalake(tmp_path, EDGES, mode="append")
        return table

    monkeypatch.setattr(module, "_open", open_then_append)
    assert read_delta(Location.parse(tmp_path)) == (EDGES, 0)


def test_a_missing_or_broken_table_is_an_input_error(tmp_path):
    with pytest.raises(InputError, match="no Delta table"):
        read_delta(Location.parse(tmp_path))
    write_deltalake(tmp_path, EDGES)
    next(tmp_path.glob("*.parquet")).write_text("broken")
    with pytest.raises(InputError, match="Cannot read"):
        read_delta(Location.parse(tmp_path))


def test_odd_folder_names_work(tmp_path):
    folder = tmp_path / "100% a#b:c?d 'ü'"
    publish(local_store(folder), make_run())
    assert list(tmp_path.iterdir()) == [folder]
    assert read_run(local_store(folder.as_uri()), None) == make_run()


@pytest.mark.parametrize("name", ["a%20b", "a[1]", "a|b", "a\\b"])
def test_folder_names_that_deltalake_gets_wrong_are_refused(tmp_path, name):
    with pytest.raises(InputError, match="cannot use a path that holds"):
        publish(local_store(tmp_path / name), make_run())
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("given_by", ["environment", "options", "uri"])
def test_s3_destination(given_by, s3, monkeypatch, capfd):
    if given_by != "environment":
        monkeypatch.delenv("AWS_ACCESS_KEY_ID")
        monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    uri = f"s3a://{KEY_ID}:{SECRET}@{s3.name}" if given_by == "uri" else s3.uri
    store = local_store(f"{uri}/my out#1", s3.options if given_by == "options" else {})
    check_destination(store, pa.int64())
    assert s3.contents() == {}
    for run in (make_run(), make_run(users=())):
        publish(store, run)
        assert read_run(store, None) == run
    assert all(key.startswith("my out#1/") for key in s3.contents())
    assert SECRET not in f"{store} {s3.contents()} {capfd.readouterr()}"


def test_other_data_on_s3_is_refused_but_not_siblings_or_folder_markers(s3):
    for key, content in (("out/runs.csv", b"x"), ("out/runs/", b""), ("out/runs2/a", b"x")):
        s3.put(key, content)
    check_destination(local_store(f"{s3.uri}/out"), pa.int64())
    s3.put("out/runs/2026/a.csv", b"x")
    with pytest.raises(InputError, match=r"other data.*a\.csv"):
        check_destination(local_store(f"{s3.uri}/out"), pa.int64())


def test_a_missing_bucket_is_refused_without_credentials(s3):
    store = local_store(f"s3://{KEY_ID}:{SECRET}@missing/{SECRET}")
    with pytest.raises(InputError, match="s3://missing") as refusal:
        check_destination(store, pa.int64())
    assert SECRET not in "".join(traceback.format_exception(refusal.value))


def test_a_table_is_overwritten_or_gains_columns_in_one_commit(tmp_path):
    check_overwrite(local_store(tmp_path))
    check_added_columns(local_store(tmp_path))
    assert [DeltaTable(tmp_path / table).version() for table in ("edges", "runs")] == [2, 1]


def test_the_check_commits_nothing_and_refuses_a_table_that_the_write_would(tmp_path):
    publish(local_store(tmp_path), make_run())
    check_destination(local_store(tmp_path), pa.int64())
    assert DeltaTable(tmp_path / "runs").version() == 0
    DeltaTable(tmp_path / "runs").alter.set_table_properties({"delta.appendOnly": "true"})
    with pytest.raises(InputError, match=r"(?i)Cannot write.*append"):
        check_destination(local_store(tmp_path), pa.int64())


NO_LINKS = """#include <errno.h>
int link(const char *a, const char *b) { errno = EPERM; return -1; }
int linkat(int a, const char *b, int c, const char *d, int e) { errno = EPERM; return -1; }
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs LD_PRELOAD")
def test_a_mount_without_hard_links_is_refused_early_and_the_remedy_works(tmp_path):
    environment = os.environ | preloading(NO_LINKS, tmp_path)

    def allocate(*more):
        command = [sys.executable, "-m", "socialads_spark", "allocate", *flags(tmp_path), *more]
        command.append(f"--out={tmp_path / 'out'}")
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    refused = allocate()
    assert refused.returncode == 2 and "allow_unsafe_rename=true" in refused.stderr
    assert "Sampling" not in refused.stderr and not (tmp_path / "out").exists()
    assert allocate("--storage-options=allow_unsafe_rename=true").returncode == 0
    assert read_run(local_store(tmp_path / "out"), None).run["revenue"] == 10
