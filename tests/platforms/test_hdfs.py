"""Sources and a destination on a real HDFS."""

import pytest

from socialads_spark import allocate, read_run
from tests.support.hdfs import hdfs_server
from tests.support.layouts import EMPTY_RESULTS, databricks_writes, write
from tests.support.stars import ADS, BEST, saved


@pytest.fixture
def hdfs(spark, tmp_path_factory):
    with hdfs_server(spark, tmp_path_factory.mktemp("hdfs")) as address:
        yield address


def test_a_run_reads_single_files_and_folders(spark, hdfs, tmp_path):
    databricks_writes(tmp_path / "edges")
    saved(ADS, tmp_path / "ads.csv")
    write(tmp_path / "log", EMPTY_RESULTS["a mark"])
    path = spark._jvm.org.apache.hadoop.fs.Path
    filesystem = path(f"{hdfs}/").getFileSystem(spark._jsc.hadoopConfiguration())
    filesystem.copyFromLocalFile(path(str(tmp_path)), path("/in"))

    tables = {"edges": "edges", "ads": "ads.csv", "shown": "log", "engaged": "log"}
    sources = {name: f"{hdfs}/in/{place}" for name, place in tables.items()}
    result = allocate(**sources, out=f"{hdfs}/lake", max_seeds=2, cores=1)
    assert (result.run["engine"], result.run["users"]) == ("spark", 7)
    assert sorted(read_run(f"{hdfs}/lake").allocations.select("ad_id", "user_id").collect()) == BEST
