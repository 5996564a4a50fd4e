"""Each week: learn a model on Spark from the logs that its config names, and write its report.

docs/learning.md lists the variables that this needs beside those of the daily DAG, and
conf/learn.toml is such a config.
"""

from datetime import UTC, datetime, timedelta

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.providers.standard.operators.bash import BashOperator
from airflow.sdk import DAG
from airflow.timetables.trigger import CronTriggerTimetable

HOME = "{{ var.value.socialads_home }}"
PYTHON = "{{ var.value.socialads_python }}"
CONFIG = "{{ var.value.socialads_learn_config }}"
MODEL = "{{ var.value.socialads_model }}"
RUN_ID = "model-{{ ds if dag_run.logical_date else run_id }}"  # a manual run has no `ds`

with DAG(
    "socialads_weekly",
    doc_md=__doc__,
    # On Sunday, well clear of the daily allocation, and dated that day on every site.
    schedule=CronTriggerTimetable("0 12 * * 0", timezone="UTC"),
    start_date=datetime(2026, 1, 1, tzinfo=UTC),
    catchup=False,
    max_active_runs=1,
    default_args={"retries": 2, "retry_delay": timedelta(minutes=15)},
) as dag:
    learn = SparkSubmitOperator(
        task_id="learn",
        name="socialads-learn",
        application=f"{HOME}/jobs/learn.py",
        application_args=[f"--config={CONFIG}", f"--out={MODEL}", f"--run-id={RUN_ID}"],
        conf={
            "spark.pyspark.python": PYTHON,
            "spark.executor.memory": "1g",
            "spark.executor.memoryOverhead": "4g",
        },
        max_active_tis_per_dag=1,  # a backfill is not held to `max_active_runs`
        default_args={"durable": False},  # for YARN's cluster mode, in providers that know it
    )
    report = BashOperator(
        task_id="report",
        bash_command=(
            '"$PYTHON" "$JOB" --config="$CONFIG" --out="$MODEL" --run-id="$RUN_ID" --html="$PAGE"'
        ),
        # As variables, not as part of the command: a run id may hold any character.
        env={
            "PYTHON": PYTHON,
            "JOB": f"{HOME}/jobs/report.py",
            "CONFIG": CONFIG,
            "MODEL": MODEL,
            "RUN_ID": RUN_ID,
            "PAGE": "{{ var.value.socialads_reports }}/" + RUN_ID + ".html",
        },
        append_env=True,
    )
    learn >> report
