"""Finding the caller's Spark session, or starting one that has Delta Lake.

Our settings only fill the gaps in what a site has configured for its Spark.
"""

import importlib
import os
import re
import shutil
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from socialads_spark.engines.spark.dialect import check_version, delta_package, graphframes_package
from socialads_spark.errors import InputError
from socialads_spark.machine import total_memory, usable_cores

if TYPE_CHECKING:
    from pyspark import SparkConf
    from pyspark.sql import SparkSession

_DELTA_EXTENSION = "io.delta.sql.DeltaSparkSessionExtension"
_DELTA_CATALOG = "org.apache.spark.sql.delta.catalog.DeltaCatalog"
_EXTENSIONS_KEY = "spark.sql.extensions"
_CATALOG_KEY = "spark.sql.catalog.spark_catalog"
_METASTORE_KEY = r"hive\.metastore\.(uris|client\.factory|jars|version)|javax\.jdo\."

_UNLESS_SET = {
    _CATALOG_KEY: _DELTA_CATALOG,
    # Replaying the log of a result table is too little work for Delta's default of 50 tasks.
    "spark.databricks.delta.snapshotPartitions": "1",
    # VACUUM lists even the smallest table in this many tasks, and the default is 10,000.
    "spark.sql.sources.parallelPartitionDiscovery.parallelism": "200",
    # A Python worker compiles the kernels once, so keep its executor while the driver selects.
    "spark.dynamicAllocation.executorIdleTimeout": "10min",
    # Spark's own progress would bury the job's.
    "spark.log.level": "WARN",
    "spark.ui.showConsoleProgress": "false",
}


def spark_is_present() -> bool:
    """Whether this process runs under spark-submit or Databricks, or has a Spark session."""
    if _is_submitted() or _platform_has_session():
        return True
    return sys.modules.get("pyspark") is not None and _active_session() is not None


def open_session(*, graphframes: bool = False) -> tuple["SparkSession", bool]:
    """A session, and whether it was started here and is therefore the caller's to stop."""
    try:
        import pyspark
        from pyspark.sql import SparkSession
    except ImportError:
        raise InputError(
            "The Spark engine needs pyspark: pip install 'socialads-spark[spark]'. "
            "Or use --engine local."
        ) from None

    check_version(pyspark.__version__)
    session = _active_session()
    if session is None and _platform_has_session():
        session = SparkSession.builder.getOrCreate()
    if session is not None:
        check_version(session.version)
        return session, False

    packages = {delta_package(): _DELTA_EXTENSION}  # each with a class that shows its presence
    if graphframes:
        packages[graphframes_package()] = "org.graphframes.GraphFrame"
    if not _is_submitted():
        return _launch(packages), True
    pyspark.SparkContext._ensure_initialized()  # only then does SparkConf hold what was submitted
    return _start(pyspark.SparkConf(), packages), True


def delta_flags() -> str:
    """The spark-submit flags that give a session Delta Lake."""
    return (
        f"--packages {delta_package()} --conf {_EXTENSIONS_KEY}={_DELTA_EXTENSION} "
        f"--conf {_CATALOG_KEY}={_DELTA_CATALOG}"
    )


def java_is_installed() -> bool:
    """Whether there is a `java` where Spark looks for one."""
    home = os.environ.get("JAVA_HOME")
    return shutil.which("java", path=Path(home, "bin") if home else None) is not None


def _is_submitted() -> bool:
    return "PYSPARK_GATEWAY_PORT" in os.environ


def _platform_has_session() -> bool:
    return (
        any(os.environ.get(name) for name in ("DATABRICKS_RUNTIME_VERSION", "SPARK_REMOTE"))
        or os.environ.get("SPARK_API_MODE", "").lower() == "connect"
    )


def _active_session() -> "SparkSession | None":
    from pyspark.errors import PySparkException
    from pyspark.sql import SparkSession

    # A Connect session made without SPARK_REMOTE is known only to its own class.
    connect = sys.modules.get("pyspark.sql.connect.session")
    for kind in [SparkSession, *([connect.SparkSession] if connect else [])]:
        with suppress(PySparkException):
            return kind.active()
    return None


def _launch(packages: dict[str, str]) -> "SparkSession":
    from pyspark import SparkConf, SparkContext
    from pyspark.java_gateway import launch_gateway

    if not java_is_installed():
        raise InputError(
            "The Spark engine needs Java 17 or later, on the PATH or at JAVA_HOME. "
            "Install it, or use --engine local."
        )
    defaults = _site_defaults()
    settings = {"spark.app.name": "socialads", "spark.log.level": "ERROR"}
    settings["spark.ui.showConsoleProgress"] = "false"
    if defaults.get("spark.master", "local").partition("[")[0] == "local":
        os.environ["PYSPARK_PYTHON"] = sys.executable
        settings |= {
            "spark.master": "local[*]",
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            # The rest of the memory is left to the Python processes, which hold the graphs.
            "spark.driver.memory": f"{max(1024, total_memory() // 4 >> 20)}m",
            "spark.driver.maxResultSize": "0",
            # This JVM mostly hands out tasks, and its second compiler would take their cores.
            # Without that one it would also keep only a fifth of the usual room for compiled code.
            "spark.driver.defaultJavaOptions": (
                "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=240m"
            ),
            "spark.sql.shuffle.partitions": str(usable_cores()),
            "spark.ui.enabled": "false",
        }
    conf = SparkConf().setAll([pair for pair in settings.items() if pair[0] not in defaults])
    if SparkContext._gateway is not None:  # the JVM outlives a stopped session
        return _start(conf, packages)
    with _startup_output() as pipe:
        gateway = launch_gateway(conf, popen_kwargs={"stdout": pipe, "stderr": pipe})
        SparkContext._ensure_initialized(gateway=gateway)
        return _start(SparkConf(), packages)


def _site_defaults() -> dict[str, str]:
    """The `spark-defaults.conf` that a JVM would load if it started now."""
    from pyspark.find_spark_home import _find_spark_home

    folder = os.environ.get("SPARK_CONF_DIR") or Path(_find_spark_home(), "conf")
    try:
        text = Path(folder, "spark-defaults.conf").read_text(encoding="utf-8", errors="replace")
    except FileNotFoundError:
        return {}
    return dict(re.findall(r"(?m)^[ \t]*(spark\.[^\s=:]+)[ \t=:]*(.*?)\s*$", text))


@contextmanager
def _startup_output() -> Iterator[int]:
    """A pipe for the JVM's output: shown if starting fails, and after that sent to stderr."""
    reading, writing = os.pipe()
    started = threading.Event()
    held: list[str] = []

    def relay() -> None:
        with os.fdopen(reading, errors="replace") as lines:
            for line in lines:
                if started.is_set():
                    os.write(2, line.encode())
                else:
                    held.append(line)

    relay_thread = threading.Thread(target=relay, daemon=True)
    relay_thread.start()
    try:
        yield writing
    except Exception as error:
        relay_thread.join(0.5)
        last_words = "".join([line for line in held if not line.startswith("\tat ")][-8:])
        raise InputError(
            "Spark did not start. It needs Java 17 or later and, the first time, access to a "
            f"Maven repository. {error}\n{last_words}"
        ) from None
    finally:
        started.set()
        os.close(writing)


def _start(conf: "SparkConf", packages: dict[str, str]) -> "SparkSession":
    """Start a session in the running JVM, adding only what its settings lack."""
    from pyspark import SparkContext
    from pyspark.sql import SparkSession

    extensions = [*(conf.get(_EXTENSIONS_KEY) or "").split(","), _DELTA_EXTENSION]
    conf.set(_EXTENSIONS_KEY, ",".join(dict.fromkeys(filter(None, extensions))))
    for key, value in _UNLESS_SET.items():
        conf.setIfMissing(key, value)
    # Unlike Spark's shells, a submitted job ignores the site's metastore unless it asks for it.
    names_metastore = any(re.search(_METASTORE_KEY, key) for key, _ in conf.getAll())
    has_hive = _on_class_path("org/apache/hadoop/hive/conf/HiveConf.class")
    if has_hive and (names_metastore or _on_class_path("hive-site.xml")):
        conf.setIfMissing("spark.sql.catalogImplementation", "hive")
    with ThreadPoolExecutor(1) as beside:  # each of the two takes seconds, and one core
        loading = beside.map(_load_if_absent, packages, packages.values())
        context: Any = SparkContext.getOrCreate(conf)
        try:
            jars = [jar for of_package in loading for jar in of_package]
        except InputError:
            context.stop()  # or the next try would take it as it is
            raise
        if context._jsc.isLocal():  # its executor has the jars, and a core to spare until then
            beside.submit(context.range(context.defaultParallelism).foreach, _load_package)
        else:
            for jar in jars:
                context._jsc.addJar(jar)
        return SparkSession.builder.config(conf=conf).getOrCreate()


def _load_package(_: int) -> None:
    """Get a worker ready. If that fails, so does the first round, which then says why."""
    with suppress(ImportError):
        importlib.import_module("socialads_spark.engines.spark.worker")


def _load_if_absent(package: str, class_name: str) -> list[str]:
    """Do what `--packages` would have done, which a running JVM ignores. Returns the new jars.

    It would also put every jar on the workers' Python path, which slows their imports and tasks.
    """
    if _on_class_path(class_name.replace(".", "/") + ".class"):
        return []
    loader = (jvm := _jvm()).Thread.currentThread().getContextClassLoader()
    try:
        resolver = jvm.org.apache.spark.util.DependencyUtils
        found = resolver.resolveMavenDependencies(jvm.java.net.URI(f"ivy://{package}"))
        jars = [Path(path).as_uri() for path in found.mkString("\n").splitlines()]
        for jar in jars:
            loader.addURL(jvm.java.net.URL(jar))
    except Exception:
        raise InputError(
            f"Spark lacks {package} and could not fetch it. "
            f"Give spark-submit its jars with --jars, or add --packages {package}"
        ) from None
    return jars


def _on_class_path(resource: str) -> bool:
    return _jvm().Thread.currentThread().getContextClassLoader().getResource(resource) is not None


def _jvm() -> Any:
    from pyspark import SparkContext

    return SparkContext._jvm
