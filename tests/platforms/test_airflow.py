"""The daily DAG under real Airflow, set up as docs/airflow.md says, through to the Delta tables."""

import json
import os
import shlex
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from socialads_spark import allocate
from tests.support.doc_examples import ROOT, fenced_blocks
from tests.support.markets import events
from tests.support.small_campaign import rows, stored
from tests.support.spark_servers import HOST, free_port, running, spark_environment, wait_for
from tests.support.stars import saved

AIRFLOW = Path(os.environ.get("AIRFLOW_VENV", ""), "bin")
DAG_FILE = ROOT / "jobs/airflow/socialads_daily.py"
DAY = "2026-03-01"

pytestmark = pytest.mark.spark


@pytest.fixture
def environment(project):
    (project / ".venv").symlink_to(sys.prefix)
    environment = spark_environment(
        AIRFLOW_HOME=str(project / "airflow"),
        AIRFLOW__CORE__DAGS_FOLDER=str(DAG_FILE.parent),
        AIRFLOW__CORE__LOAD_EXAMPLES="false",
        SPARK_CONF_DIR=str(project),
    )
    (project / "events").mkdir()
    site = f"spark.eventLog.enabled true\nspark.eventLog.dir {project / 'events'}\n"
    (project / "spark-defaults.conf").write_text(site)
    environment["PATH"] = f"{project / 'bin'}{os.pathsep}{environment['PATH']}"
    return environment


def as_documented(program, *arguments, is_flight=False, is_market=False, last_day=None):
    """Return a command that runs one of Airflow's programs with the manual's variables."""
    daily, market, paced = fenced_blocks("docs/airflow.md", "bash")
    lines = [daily, market if is_market else "", paced if is_flight else ""]
    if last_day:
        lines += [f"export AIRFLOW_VAR_SOCIALADS_LAST_DAY={last_day}"]
    lines += [shlex.join(map(str, ["exec", AIRFLOW / program, *arguments]))]
    return ["bash", "-ec", "\n".join(lines)]


@pytest.fixture
def in_airflow(environment):
    def run(*words, **options):
        subprocess.run(as_documented(*words, **options), env=environment, check=True)

    return run


@pytest.fixture
def run_dag(in_airflow, project):
    in_airflow("airflow", "db", "migrate")

    def run(is_flight=False, is_market=False, **options):
        outcome = project / "outcome.json"
        script = ROOT / "tests/support/run_dag.py"
        arguments = ("-P", script, DAG_FILE, json.dumps(options), outcome)
        in_airflow("python", *arguments, is_flight=is_flight, is_market=is_market)
        return json.loads(outcome.read_text())

    return run


def assert_published(project, run_id):
    """The lake has this run and no other, with each seed once, and its report is written."""
    from deltalake import DeltaTable

    lake = project / "lake/social_ads"
    local = allocate(config="conf/run.toml", out=project / "expected", engine="local")
    assert rows(stored(lake, run_id).allocations) == rows(local.allocations) != []
    assert DeltaTable(lake / "allocations").count() == len(local.allocations)
    assert DeltaTable(lake / "runs").count() == 1
    assert run_id in (project / f"reports/{run_id}.html").read_text()


def test_a_backfill_and_its_retry_replace_the_days_run(run_dag, project):
    allocate(config="conf/run.toml", run_id=DAY, max_seeds=1, engine="local")
    flaky = project / "bin/spark-submit"
    flaky.parent.mkdir()
    real = Path(sys.executable).with_name("spark-submit")
    flaky.write_text(f'#!/bin/sh\n"{real}" "$@" || exit\ntest -e "$0.ran" || ! touch "$0.ran"\n')
    flaky.chmod(0o755)

    run = run_dag(logical_date=f"{DAY}T00:00:00+00:00")
    assert run["state"] == "success"
    assert run["tasks"]["allocate"] == ["success", 2]
    assert_published(project, DAY)


def test_a_manual_run_needs_no_logical_date(run_dag, project):
    run = run_dag(logical_date=None)
    assert run["state"] == "success"
    assert_published(project, run["run_id"])
    assert list((project / "events").iterdir()), "the site's spark-defaults.conf was not applied"


def test_the_gate_stops_a_run_whose_regret_is_over_the_threshold(run_dag, project):
    result = allocate(config="conf/run.toml", run_id=DAY, max_seeds=1, engine="local")
    share = result.run["regret"] / result.run["budget"]

    def run_gate(max_regret):
        return run_dag(
            logical_date=f"{DAY}T00:00:00+00:00",
            run_conf={"max_regret": max_regret},
            mark_success_pattern="allocate",
        )

    stopped = run_gate(0.99 * share)
    assert stopped["state"] == "failed"
    assert stopped["tasks"]["quality_gate"] == ["failed", 1]
    assert not (project / "reports").exists()
    assert run_gate(1.01 * share)["state"] == "success"


def test_a_market_keeps_to_its_zone_closes_a_month_and_keeps_a_cleared_day(
    run_dag, environment, project
):
    zone, lake = ZoneInfo("Asia/Tokyo"), project / "lake/social_ads"
    today, users = datetime.now(zone).date(), pq.read_table(project / "data/edges")["src"].unique()
    first = (today - timedelta(1)).replace(day=1)
    environment["AIRFLOW_VAR_SOCIALADS_ZONE"] = zone.key
    ads = pq.read_table(project / "data/ads.parquet")
    tables = {
        "data/market/ads": ads.append_column("end", [[today + timedelta(1)] * len(ads)]),
        "data/market/users": pa.table({"user_id": users, "visit_rate": [0.5] * len(users)}),
        "data/market/audiences": pa.table({"audience": ["x"], "user_id": users[:1]}),
        "ad_server/impressions": events("x", [], None),
        "ad_server/engagements": events("x", [], None),
    }
    for folder, table in tables.items():
        saved(table, project / folder / "0.parquet")
    midnight = datetime(first.year, first.month, 1, tzinfo=zone)
    first_day = {"is_market": True, "logical_date": midnight.astimezone(UTC).isoformat()}
    assert run_dag(**first_day)["state"] == "success"
    assert stored(lake, str(first)).run["now"] == midnight
    assert (project / f"reports/statements-{first - timedelta(1):%Y-%m}.html").exists()
    assert run_dag(is_market=True, logical_date=None)["state"] == "success"
    local = allocate(
        config="conf/market.toml",
        now=today,
        zone=zone.key,
        earlier=lake,
        out=project / "expected",
        engine="local",
    )
    assert rows(stored(lake, str(today)).allocations) == rows(local.allocations) != []
    assert "Ad market" in (project / f"reports/{today}.html").read_text()
    assert (project / f"reports/statements-{today}.html").exists()

    def files_of_runs():  # the statements are written again
        return {file for file in lake.rglob("*") if "statements" not in file.parts}

    files = files_of_runs()
    assert run_dag(**first_day)["state"] == "success"
    assert files_of_runs() == files


def test_a_market_whose_config_has_another_zone_stops(run_dag, project):
    config = project / "conf/market.toml"
    text = config.read_text().replace("# zone =", "zone =")
    (project / "conf").unlink()
    config.parent.mkdir()
    config.write_text(text)
    run = run_dag(is_market=True, logical_date=f"{DAY}T00:00:00+00:00")
    assert (run["state"], run["tasks"]["todays_flags"]) == ("failed", ["failed", 1])


def test_a_flight_plans_a_wave_a_day_until_its_last(run_dag, project):
    logs = {
        "shown": project / "ad_server/impressions",
        "engaged": project / "ad_server/engagements",
    }
    served = pa.table({"ad_id": pa.array([], pa.string()), "user_id": pa.array([], pa.int64())})
    for day, waves_left in ((DAY, 2), ("2026-03-02", 1)):
        for log in logs.values():
            log.mkdir(parents=True, exist_ok=True)
            pq.write_table(served, log / f"{day}.parquet")
        assert run_dag(is_flight=True, logical_date=f"{day}T00:00:00+00:00")["state"] == "success"
        wave = stored(project / "lake/social_ads", day).allocations
        local = allocate(
            config="conf/run.toml",
            out=project / "expected",
            engine="local",
            waves_left=waves_left,
            **logs,
        )
        assert rows(wave) == rows(local.allocations) != []
        served = wave.select(["ad_id", "user_id"])

    lake = sorted((project / "lake").rglob("*"))
    for cleared_or_late in (DAY, "2026-03-03"):
        run = run_dag(is_flight=True, logical_date=f"{cleared_or_late}T00:00:00+00:00")
        assert (run["state"], run["tasks"]["allocate"][0]) == ("success", "skipped")
    assert sorted((project / "lake").rglob("*")) == lake


def test_a_scheduler_plans_only_today_beside_a_backfill(in_airflow, environment, project):
    """The site dates its runs by data intervals, and the backfill may run all its days at once."""
    today, port = datetime.now(UTC).date(), free_port()
    environment |= {
        "AIRFLOW__SCHEDULER__CREATE_CRON_DATA_INTERVALS": "true",
        "AIRFLOW__API__BASE_URL": f"http://{HOST}:{port}",
        "AIRFLOW__CORE__PARALLELISM": "2",
        "NO_PROXY": HOST,
    }
    for log in ("impressions", "engagements"):
        (project / "ad_server" / log).mkdir(parents=True)
        (project / "ad_server" / log / "none.csv").write_text("ad_id,user_id\n")
    dag, missed = "socialads_daily", [today - timedelta(days) for days in (2, 1)]
    in_airflow("airflow", "db", "migrate")
    in_airflow("airflow", "dags", "reserialize")
    in_airflow("airflow", "dags", "unpause", dag)
    dates = "--from-date", missed[0], "--to-date", missed[1]
    in_airflow("airflow", "backfill", "create", "--dag-id", dag, *dates, "--max-active-runs", 2)

    def finished_days():
        with closing(sqlite3.connect(project / "airflow/airflow.db", timeout=60)) as database:
            days = database.execute(
                "SELECT date(logical_date), task_instance.state FROM dag_run JOIN task_instance "
                "USING (dag_id, run_id) WHERE task_id = 'allocate' "
                "AND dag_run.state IN ('success', 'failed') ORDER BY 1"
            ).fetchall()
        time.sleep(1)
        return len(days) == 3 and days

    api = as_documented(
        *("airflow", "api-server", "--host", HOST, "--port", port, "--apps", "execution"),
        is_flight=True,
    )
    scheduler = as_documented(
        "airflow", "scheduler", "--skip-serve-logs", is_flight=True, last_day=today + timedelta(1)
    )
    api_log, log = project / "api.log", project / "scheduler.log"
    with running(api, api_log, env=environment) as server:
        wait_for(lambda: "Uvicorn running" in api_log.read_text(), server, api_log)
        with running(scheduler, log, env=environment) as process:
            days = wait_for(finished_days, process, log)
    assert days == [*((str(day), "skipped") for day in missed), (str(today), "success")]
    assert stored(project / "lake/social_ads", str(today)).run["settings"]["waves_left"] == 2


def test_the_documented_databricks_tasks_can_be_built(in_airflow, project):
    (block,) = fenced_blocks("docs/airflow.md", "python")
    check = """
kinds = {job.task_id: job.task_type for job in dag.tasks if not job.task_type.startswith("@")}
jobs = [name for name, kind in kinds.items() if kind == "DatabricksSubmitRunOperator"]
assert jobs == ["allocate", "quality_gate", "report", "review", "close_month"], kinds
assert review.upstream_task_ids == {"allocate", "review_parameters"}, review.upstream_task_ids
assert dag.get_task("close_month_parameters").op_args[0] == "review"
"""
    copy = project / "on_databricks.py"
    copy.write_text(DAG_FILE.read_text().replace("with DAG(", f"{block}\nwith DAG(") + check)
    in_airflow("python", "-P", copy)


def test_the_dags_load_with_the_oldest_spark_provider(in_airflow):
    oldest = AIRFLOW.parent / "oldest-provider/airflow/providers/apache"
    program = f"""
import runpy, sys
import airflow.providers.apache as apache
apache.__path__ = [{str(oldest)!r}]
for name in [name for name in sys.modules if name.startswith("airflow.providers.apache.spark")]:
    del sys.modules[name]  # Airflow has looked at the installed one
import airflow.providers.apache.spark as spark
assert spark.__version__ == "6.0.2"
for file in sys.argv[1:]:
    runpy.run_path(file)
"""
    in_airflow("python", "-c", program, *DAG_FILE.parent.glob("socialads_*.py"))
