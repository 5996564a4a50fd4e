"""A site with its own defaults, a Hive metastore and an object store, as EMR has them."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from deltalake import DeltaTable, write_deltalake

from socialads_spark import read_run
from tests.support.s3 import KEY_ID, SECRET
from tests.support.small_campaign import edges, on_local, rows
from tests.support.spark_servers import spark_environment

pytestmark = pytest.mark.spark

AZURE_OPTION, AZURE_KEY = "fs.azure.account.key.lake.dfs.core.windows.net", "ZHVtbXkga2V5"
DEFAULTS = """
spark.master  local[2]
spark.jars.packages  org.apache.hadoop:hadoop-aws:{hadoop}
spark.hadoop.fs.s3a.aws.credentials.provider  org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider
spark.sql.warehouse.dir  {folder}/warehouse
spark.sql.timestampType  TIMESTAMP_NTZ
spark.sql.sources.partitionOverwriteMode  dynamic
spark.sql.session.timeZone  Asia/Kolkata
spark.eventLog.enabled  true
spark.eventLog.compress  false
spark.eventLog.dir  {folder}/events
"""
HIVE_SITE = """<configuration><property>
<name>javax.jdo.option.ConnectionURL</name><value>jdbc:derby:{folder}/metastore;create=true</value>
</property></configuration>"""
JOB = """
import json, sys
from socialads_spark import allocate
from socialads_spark.engines.spark.session import open_session

lake, options = sys.argv[1], json.loads(sys.argv[2])
spark, _ = open_session()
assert spark.sparkContext.master == "local[2]"
spark.sql("CREATE SCHEMA sales")
spark.sql("CREATE TABLE sales.users (user_id bigint, attention int) STORED AS textfile")
result = allocate(
    f"{lake}/edges", f"{lake}/ads", "sales.users", out=f"{lake}/out", staging=f"{lake}/staging",
    storage_options=options, precision=0.05, cores=2, run_id="monday",
)
from socialads_spark.engines.spark.store import open_store
open_store(spark, "sales").replace(
    "runs", result._tables.runs.append_column("run_key", [["0"]]), "run_key = '0'"
)
print(result.run["finished_at"].isoformat())
"""


def test_a_run_keeps_the_sites_settings_and_uses_its_metastore_and_s3(s3, tmp_path):
    import pyspark

    (jar,) = Path(pyspark.__path__[0], "jars").glob("hadoop-client-api-*.jar")
    hadoop = jar.stem.rpartition("-")[2]
    (tmp_path / "spark-defaults.conf").write_text(DEFAULTS.format(hadoop=hadoop, folder=tmp_path))
    (tmp_path / "hive-site.xml").write_text(HIVE_SITE.format(folder=tmp_path))
    options = s3.options | {"AWS_ALLOW_HTTP": "true"}
    for table in (edges()[:9], edges()):
        write_deltalake(f"{s3.uri}/edges", table, mode="overwrite", storage_options=options)
    s3.put("ads/part-0", b"ad_id,budget,cpe\n007,30,1\n")
    s3.put("ads/part-1.csv", b"08,50,2\n")

    # The credentials are in the options alone, and the server's address in the environment.
    given = {"AWS_ACCESS_KEY_ID": KEY_ID, "AWS_SECRET_ACCESS_KEY": SECRET, AZURE_OPTION: AZURE_KEY}
    (tmp_path / "events").mkdir()
    environment = spark_environment(SPARK_CONF_DIR=str(tmp_path))
    environment = {name: v for name, v in environment.items() if v not in (KEY_ID, SECRET)}
    command = [sys.executable, "-c", JOB, f"s3a://{s3.name}", json.dumps(given)]
    done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-5000:]

    written = read_run(f"{s3.uri}/out", "monday", engine="local")
    assert (written.run["engine"], written.run["inputs"]["edges"]["delta_version"]) == ("spark", 1)
    assert written.run["finished_at"].isoformat() == done.stdout.split()[-1]
    assert rows(written.allocations) == rows(on_local().allocations) != []
    assert not [key for key in s3.contents() if key.endswith(".arrow")]
    assert (tmp_path / "metastore").is_dir()
    logs = [path for path in (tmp_path / "events").rglob("*") if path.is_file()]
    events = b"".join(map(Path.read_bytes, logs))
    assert AZURE_OPTION.encode() in events
    assert not [secret for secret in (AZURE_KEY, SECRET) if secret.encode() in events]
    for runs in (f"{s3.uri}/out/runs", tmp_path / "warehouse/sales.db/runs"):
        protocol = DeltaTable(runs, storage_options=options).protocol()
        assert (protocol.min_reader_version, protocol.min_writer_version) == (1, 2)
