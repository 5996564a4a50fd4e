"""Each day: plan a wave on Spark, stop if it would overshoot, and write the reports.

It runs a market, or else a flight or a one-off campaign. docs/airflow.md lists the connection and
the variables that this needs.
"""

from datetime import UTC, date, datetime, time, timedelta

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.providers.common.compat.sdk import AirflowSkipException
from airflow.providers.standard.operators.bash import BashOperator
from airflow.sdk import DAG, Context, Param, Variable, get_current_context, task
from airflow.timetables.trigger import CronTriggerTimetable

HOME = "{{ var.value.socialads_home }}"
PYTHON = "{{ var.value.socialads_python }}"
CONFIG = "{{ var.value.socialads_config }}"
OUT = "{{ var.value.socialads_out }}"
# The same on every try, so a retry or a backfill replaces its own run. `ds` needs a logical date.
# A market has one wave a day, so there a run by hand is today's too.
RUN_ID = (
    "{{ ds if dag_run.logical_date else dag_run.run_after.date() "
    "if var.json.get('socialads_market', false) else run_id }}"
)
DAY = "{{ (dag_run.logical_date or dag_run.run_after).date() }}"

# Added to the site's spark-defaults.conf, which a `properties_file` would replace.
SPARK_SETTINGS = {
    "spark.pyspark.python": PYTHON,
    "spark.executor.memory": "1g",
    "spark.executor.memoryOverhead": "4g",
}

# These reach bash as variables, not as part of the command: a run id may hold any character.
ENVIRONMENT = {
    "JOBS": f"{HOME}/jobs",
    "PYTHON": PYTHON,
    "CONFIG": CONFIG,
    "OUT": OUT,
    "RUN_ID": RUN_ID,
    "REPORTS": "{{ var.value.socialads_reports }}",
    "MAX_REGRET": "{{ params.max_regret }}",
}
STORED_RUN = '--config="$CONFIG" --out="$OUT" --run-id="$RUN_ID"'


def day_of(context: Context) -> date:
    run = context["dag_run"]
    return (run.logical_date or run.run_after).date()


def days_left(context: Context) -> list[datetime] | None:
    """Return the flight's days from this run's on, each at midnight; None if there is no flight."""
    last_day = Variable.get("socialads_last_day", default=None)
    if last_day is None:
        return None
    today = day_of(context)
    count = (date.fromisoformat(last_day) - today).days + 1
    return [datetime.combine(today + timedelta(days), time(), UTC) for days in range(count)]


@task.short_circuit
def todays_flags(flags: list[str]) -> list[str]:
    """The job's flags. There are none once a flight has ended, which skips the other tasks."""
    if Variable.get("socialads_market", default=False, deserialize_json=True):
        return [*flags, f"--now={day_of(get_current_context())}"]
    days = days_left(get_current_context())
    if days is None:
        return flags
    logs = [f"--{name}={Variable.get(f'socialads_{name}')}" for name in ("shown", "engaged")]
    return [*flags, f"--waves-left={len(days)}", *logs] if days else []


def skip_a_past_day(context: Context) -> None:
    """Let only the newest day of a flight plan, as it plans for all that the others left.

    This is no task of its own, which clearing `allocate` alone would pass over.
    """
    task_instance, now = context["ti"], datetime.now(UTC)
    for day in days_left(context) or []:
        following = day + timedelta(1)
        if following <= now and task_instance.get_dr_count(task_instance.dag_id, [following]):
            raise AirflowSkipException(f"The flight has gone on to {following:%Y-%m-%d}.")


def skip_unless_a_market(context: Context) -> None:
    if not Variable.get("socialads_market", default=False, deserialize_json=True):
        raise AirflowSkipException("Only a market has statements.")


with DAG(
    "socialads_daily",
    doc_md=__doc__,
    # With a bare "@daily", a site's `create_cron_data_intervals` would date each run yesterday.
    schedule=CronTriggerTimetable("@daily", timezone="UTC"),
    start_date=datetime(2026, 1, 1, tzinfo=UTC),
    catchup=False,
    max_active_runs=1,
    default_args={"retries": 2, "retry_delay": timedelta(minutes=5)},
    params={
        "max_regret": Param(
            0.1, type="number", minimum=0, description="As a share of all the budgets."
        )
    },
) as dag:
    allocate = SparkSubmitOperator(
        task_id="allocate",
        name="socialads",
        application=f"{HOME}/jobs/allocate.py",
        application_args=todays_flags([f"--config={CONFIG}", f"--out={OUT}", f"--run-id={RUN_ID}"]),
        conf=SPARK_SETTINGS,
        pre_execute=skip_a_past_day,
        max_active_tis_per_dag=1,  # a backfill is not held to `max_active_runs`
        # A retry submits anew, which is safe, and YARN's cluster mode asks for it. As a default, it
        # is passed over by the providers that have no such argument.
        default_args={"durable": False},
    )
    quality_gate = BashOperator(
        task_id="quality_gate",
        bash_command=f'"$PYTHON" "$JOBS/check_regret.py" {STORED_RUN} --max-regret="$MAX_REGRET"',
        env=ENVIRONMENT,
        append_env=True,
        retries=0,  # the stored run would give the same answer
    )
    report = BashOperator(
        task_id="report",
        bash_command=f'"$PYTHON" "$JOBS/report.py" {STORED_RUN} --html="$REPORTS/$RUN_ID.html"',
        env=ENVIRONMENT,
        append_env=True,
    )
    review = SparkSubmitOperator(
        task_id="review",
        name="socialads review",
        application=f"{HOME}/jobs/review.py",
        application_args=[
            *(f"--config={CONFIG}", f"--out={OUT}", f"--now={DAY}"),
            f"--html={{{{ var.value.socialads_reports }}}}/statements-{DAY}.html",
        ],
        conf=SPARK_SETTINGS,
        pre_execute=skip_unless_a_market,
        default_args={"durable": False},
    )
    allocate >> quality_gate >> report
    allocate >> review  # what was served is billed, whatever the gate says of the next wave
