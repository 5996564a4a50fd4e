"""A real HDFS of one node, on loopback."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tests.support.spark_servers import HOST, free_port, server, spark_environment


@contextmanager
def hdfs_server(spark, folder: Path) -> Iterator[str]:
    """Yield its address. The session fetches the server's jar, in the release of its own Hadoop."""
    jvm, address = spark._jvm, f"hdfs://{HOST}:{free_port()}"
    # The server's own user is spared the checks of permissions that a job meets.
    environment = spark_environment(HADOOP_USER_NAME="hdfs")
    release = jvm.org.apache.hadoop.util.VersionInfo.getVersion()
    package = f"ivy://org.apache.hadoop:hadoop-client-minicluster:{release}?transitive=false"
    resolver = jvm.org.apache.spark.util.DependencyUtils
    jar = resolver.resolveMavenDependencies(jvm.java.net.URI(package)).head()
    java = [Path(jvm.System.getProperty("java.home"), "bin/java"), "-Dlog4j2.level=INFO"]
    java += ["-cp", f"{jar}:{environment['SPARK_HOME']}/jars/*"]
    ports = ("namenode.http-", "datanode.", "datanode.http.", "datanode.ipc.")
    settings = [f"-Ddfs.{port}address={HOST}:0" for port in ports]
    settings += [f"-Dfs.defaultFS={address}", f"-Dhadoop.tmp.dir={folder}"]
    name, data = (
        [*java, f"org.apache.hadoop.hdfs.server.{node}", *settings]
        for node in ("namenode.NameNode", "datanode.DataNode")
    )
    subprocess.run([*name, "-format"], env=environment, check=True)
    with (
        server(name, folder / "name.log", "NameNode RPC up", environment),
        server(data, folder / "data.log", "sent block report", environment),
    ):
        hadoop, settings = jvm.org.apache.hadoop.fs, spark._jsc.hadoopConfiguration()
        as_owner = hadoop.FileSystem.newInstance(jvm.java.net.URI(address), settings, "hdfs")
        as_owner.setPermission(hadoop.Path("/"), hadoop.permission.FsPermission("777"))
        as_owner.close()
        yield address
