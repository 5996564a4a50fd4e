"""The weekly DAG under real Airflow, through to the model and its report."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from socialads_spark import learn
from tests.support.ad_logs import ad_logs, visit_log
from tests.support.command import stored
from tests.support.doc_examples import ROOT
from tests.support.logs import action_table, by_edge, edge_table, known_history
from tests.support.spark_servers import spark_environment

AIRFLOW = Path(os.environ.get("AIRFLOW_VENV", ""), "bin")
DAG_FILE = ROOT / "jobs/airflow/socialads_weekly.py"


@pytest.mark.spark
def test_a_weeks_run_learns_and_reports(tmp_path):
    chances, rows = known_history(items=50)
    tables = {"edges": edge_table(chances), "actions": action_table(rows)}
    rng = np.random.default_rng(0)
    logs = ad_logs(rng, [0.2] * 20, np.ones(30), lambda ad: np.arange(30))
    logs["visits"] = visit_log(rng, np.full((20, 30), 0.5))
    tables |= {name: pa.table(log) for name, log in logs.items()}
    for name, table in tables.items():
        pq.write_table(table, tmp_path / f"{name}.parquet")
    config = tmp_path / "learn.toml"
    config.write_text("".join(f'{name} = "{tmp_path}/{name}.parquet"\n' for name in tables))
    variables = {"home": ROOT, "python": sys.executable, "learn_config": config}
    variables |= {"model": tmp_path / "model", "reports": tmp_path}
    environment = spark_environment(
        AIRFLOW_HOME=str(tmp_path / "airflow"),
        AIRFLOW__CORE__DAGS_FOLDER=str(DAG_FILE.parent),
        AIRFLOW__CORE__LOAD_EXAMPLES="false",
        AIRFLOW_CONN_SPARK_DEFAULT=json.dumps({"conn_type": "spark", "host": "local[2]"}),
        **{f"AIRFLOW_VAR_SOCIALADS_{name.upper()}": str(text) for name, text in variables.items()},
    )
    options, outcome = json.dumps({"logical_date": "2026-03-01T12:00:00+00:00"}), tmp_path / "state"
    for command in (
        [AIRFLOW / "airflow", "db", "migrate"],
        [AIRFLOW / "python", "-P", ROOT / "tests/support/run_dag.py", DAG_FILE, options, outcome],
    ):
        subprocess.run(command, env=environment, cwd=tmp_path, check=True)
    assert json.loads(outcome.read_text())["state"] == "success"
    expected = learn(**tables, engine="local")
    users = stored(tmp_path / "model", "users").sort_by("user_id")
    for rate in ("visit_rate", "ctr_factor"):
        assert users[rate].to_pylist() == expected.users.sort_by("user_id")[rate].to_pylist()
    assert by_edge(stored(tmp_path / "model", "edges")) == by_edge(expected.edges)
    assert "spark engine" in (tmp_path / "model-2026-03-01.html").read_text("utf-8")
