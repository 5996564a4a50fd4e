"""Spark's servers as processes of their own, on loopback: a standalone cluster, and Connect."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import version
from ipaddress import ip_address
from pathlib import Path

import psutil

from socialads_spark.engines.spark.session import delta_flags
from tests.support.preload import preloading

HOST = "127.0.0.1"
PATIENCE = 300  # seconds; only so that a broken test ends
# A short-lived JVM spends more on its optimising compiler and concurrent collector than it gains.
LEAN_JVM = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=240m -XX:+UseSerialGC"

# Spark 3.5's Connect server takes no address, and would listen on all of them.
_BIND_TO_LOOPBACK = """
#include <arpa/inet.h>
#include <sys/syscall.h>
#include <unistd.h>

int bind(int socket, const struct sockaddr *address, socklen_t size) {
    struct sockaddr_in *v4 = (struct sockaddr_in *)address;
    struct sockaddr_in6 *v6 = (struct sockaddr_in6 *)address;
    if (address->sa_family == AF_INET) inet_pton(AF_INET, "127.0.0.1", &v4->sin_addr);
    if (address->sa_family == AF_INET6) inet_pton(AF_INET6, "::ffff:127.0.0.1", &v6->sin6_addr);
    return syscall(SYS_bind, socket, address, size);
}
"""


def spark_environment(**more: str) -> dict[str, str]:
    """For a process that starts a Spark of its own, with this Python's commands on its PATH."""
    import pyspark

    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("PYSPARK_", "SPARK_", "PYTHONPATH"))
    }
    own = {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "SPARK_HOME": pyspark.__path__[0],
        "SPARK_LOCAL_IP": HOST,
        "SPARK_LOCAL_HOSTNAME": HOST,
        "JAVA_TOOL_OPTIONS": LEAN_JVM,
    }
    return inherited | own | more


def wait_for(condition: Callable[[], object], process: subprocess.Popen, log: Path):
    """The condition's first true value, which must come while the process lives."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert process.poll() is None and time.monotonic() < deadline, log.read_text()[-5000:]
        time.sleep(0.05)
    return value


@contextmanager
def running(command: list, log: Path, **options) -> Iterator[subprocess.Popen]:
    """A process that is killed at the end, with all that it started."""
    with log.open("w") as file:
        process = subprocess.Popen(command, **{"stdout": file, "stderr": file} | options)
    try:
        yield process
    finally:
        if process.poll() is None:
            for each in [root := psutil.Process(process.pid), *root.children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    each.kill()
        process.wait()


@contextmanager
def server(
    command: list, log: Path, ready: str, environment: Mapping[str, str]
) -> Iterator[psutil.Process]:
    with running(command, log, env=environment, cwd=log.parent) as process:
        wait_for(lambda: ready in log.read_text(), process, log)
        for listener in psutil.net_connections():
            if (listener.pid, listener.status) == (process.pid, psutil.CONN_LISTEN):
                assert ip_address(listener.laddr.ip.removeprefix("::ffff:")).is_loopback
        yield psutil.Process(process.pid)


def free_port() -> int:
    with socket.create_server((HOST, 0)) as probe:
        return probe.getsockname()[1]


@dataclass(frozen=True)
class Cluster:
    master: str
    workers: list[psutil.Process]


@contextmanager
def standalone_cluster(folder: Path, environment: Mapping[str, str]) -> Iterator[Cluster]:
    """A master, and two workers of one core each."""
    port = free_port()
    url = f"spark://{HOST}:{port}"
    environment = {**environment, "SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false"}

    def daemon(name: str, kind: str, ready: str, *arguments: str):
        command = [
            f"{environment['SPARK_HOME']}/bin/spark-class",
            f"org.apache.spark.deploy.{kind}",
        ]
        command += ["--host", HOST, "--webui-port", "0", *arguments]
        return stack.enter_context(server(command, folder / f"{name}.log", ready, environment))

    with ExitStack() as stack:
        daemon("master", "master.Master", "I have been elected leader", "--port", str(port))
        size = ["--cores", "1", "--memory", "2g"]
        workers = [
            daemon(name, "worker.Worker", "Successfully registered", *size, "-d", name, url)
            for name in (str(folder / "worker-1"), str(folder / "worker-2"))
        ]
        yield Cluster(url, workers)


@contextmanager
def connect_server(folder: Path) -> Iterator[str]:
    """A Connect server that has Delta Lake, lacks GraphFrames, and tries each task twice."""
    port, environment = free_port(), spark_environment(PYSPARK_PYTHON=sys.executable)
    settings = {
        "spark.connect.grpc.binding.address": HOST,
        "spark.connect.grpc.binding.port": port,
        "spark.databricks.delta.snapshotPartitions": 1,
        "spark.sql.shuffle.partitions": 2,
        "spark.sql.sources.parallelPartitionDiscovery.parallelism": 2,
        "spark.sql.warehouse.dir": folder / "warehouse",
        "spark.ui.enabled": "false",
    }
    command = ["spark-submit", "--master", "local[2,2]", *delta_flags().split()]
    if (spark := version("pyspark")).startswith("3."):  # where the server is a package of its own
        command[command.index("--packages") + 1] += f",org.apache.spark:spark-connect_2.12:{spark}"
        environment |= preloading(_BIND_TO_LOOPBACK, folder)
    command += [word for key, value in settings.items() for word in ("--conf", f"{key}={value}")]
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer"]
    log = folder / "server.log"
    with server([*command, "spark-internal"], log, "Spark Connect server started", environment):
        yield f"sc://{HOST}:{port}"
