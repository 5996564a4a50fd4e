"""Each day: plan a wave on Spark, stop if it would overshoot, and write the reports.

It runs a market, or else a flight or a one-off campaign. docs/airflow.md lists the connection and
the variables that this needs.
"""

import tomllib
from datetime import date, datetime, timedelta
from pathlib import Path
from typing import Any

import pendulum
from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.providers.common.compat.sdk import AirflowFailException, AirflowSkipException
from airflow.providers.standard.operators.bash import BashOperator
from airflow.sdk import DAG, BaseOperator, Context, Param, Variable, get_current_context, task
from airflow.timetables.trigger import CronTriggerTimetable

ZONE = Variable.get("socialads_zone", default="UTC")  # of both the schedule and the dates
HOME = "{{ var.value.socialads_home }}"
PYTHON = "{{ var.value.socialads_python }}"
REPORTS = "{{ var.value.socialads_reports }}"
PLACES = ["--config={{ var.value.socialads_config }}", "--out={{ var.value.socialads_out }}"]
# The same on every try, so a retry or a backfill finds its own run. A market has one wave a day, so
# there a run by hand is today's too.
RUN_ID = (
    "{{ day_of(dag_run) if dag_run.logical_date or var.json.get('socialads_market', false) "
    "else run_id }}"
)

# Added to the site's spark-defaults.conf, which a `properties_file` would replace.
SPARK_SETTINGS = {
    "spark.pyspark.python": PYTHON,
    "spark.executor.memory": "1g",
    "spark.executor.memoryOverhead": "4g",
}


def day_of(run: Any) -> date:
    """Return a DAG run's date in the zone. Airflow's own `ds` is in UTC."""
    return pendulum.instance(run.logical_date or run.run_after).in_timezone(ZONE).date()


def is_market() -> bool:
    return bool(Variable.get("socialads_market", default=False, deserialize_json=True))


def days_left(context: Context) -> list[datetime] | None:
    """Return the start of each of the flight's days, from this run's on; None with no flight."""
    last_day = Variable.get("socialads_last_day", default=None)
    if last_day is None:
        return None
    first, last = day_of(context["dag_run"]).toordinal(), date.fromisoformat(last_day).toordinal()
    days = map(date.fromordinal, range(first, last + 1))
    return [pendulum.datetime(day.year, day.month, day.day, tz=ZONE) for day in days]


def market_flags(day: date) -> list[str]:
    config = Path(Variable.get("socialads_config"))
    if config.is_file():  # one on Databricks is checked there
        zone = tomllib.loads(config.read_text("utf-8-sig")).get("zone", ZONE)
        if zone != ZONE:
            raise AirflowFailException(
                f"The DAG is scheduled in {ZONE}, and the config's `zone` is {zone}. "
                f"Set the variable socialads_zone to {zone}."
            )
    model = Variable.get("socialads_model", default=None)
    return [f"--now={day}", f"--zone={ZONE}", *([f"--model={model}"] if model else [])]


@task.short_circuit
def todays_flags(flags: list[str]) -> list[str]:
    """The flags of `allocate`. There are none after a flight's end, which skips the other tasks."""
    context = get_current_context()
    if is_market():
        return [*flags, *market_flags(day_of(context["dag_run"]))]
    days = days_left(context)
    if days is None:
        return flags
    logs = [f"--{name}={Variable.get(f'socialads_{name}')}" for name in ("shown", "engaged")]
    return [*flags, f"--waves-left={len(days)}", *logs] if days else []


@task
def review_flags(flags: list[str], reports: str, closes_month: bool) -> list[str]:
    """The flags of a market's statements: to date, or on the 1st for the month that has ended."""
    day = day_of(get_current_context()["dag_run"])
    if not is_market() or (closes_month and day.day != 1):
        raise AirflowSkipException("No such statements are due.")
    since = (day - timedelta(1)).replace(day=1)
    period, name = ([f"--since={since}"], f"{since:%Y-%m}") if closes_month else ([], day)
    return [*flags, *market_flags(day), *period, f"--html={reports}/statements-{name}.html"]


def skip_a_past_day(context: Context) -> None:
    """Let only the newest day of a flight plan, as it plans for all that the others left.

    This is no task of its own, which clearing `allocate` alone would pass over.
    """
    task_instance, now = context["ti"], pendulum.now()
    for later in (days_left(context) or [])[1:]:
        if later <= now and task_instance.get_dr_count(task_instance.dag_id, [later]):
            raise AirflowSkipException(f"The flight has gone on to {later:%Y-%m-%d}.")


def on_spark(task_id: str, job: str, flags: Any, **options: Any) -> BaseOperator:
    return SparkSubmitOperator(
        task_id=task_id,
        name=f"socialads {job}",
        application=f"{HOME}/jobs/{job}.py",
        application_args=flags,
        conf=SPARK_SETTINGS,
        # A retry submits anew, which is safe, and YARN's cluster mode asks for it. As a default, it
        # is passed over by the providers that have no such argument.
        default_args={"durable": False},
        **options,
    )


def on_worker(task_id: str, job: str, flags: list[str], **options: Any) -> BaseOperator:
    # The words reach bash as variables, not as part of the command: a run id may hold anything.
    words = {f"WORD_{n}": word for n, word in enumerate([PYTHON, f"{HOME}/jobs/{job}.py", *flags])}
    command = " ".join(f'"${name}"' for name in words)
    return BashOperator(
        task_id=task_id, bash_command=command, env=words, append_env=True, **options
    )


with DAG(
    "socialads_daily",
    doc_md=__doc__,
    # With a bare "@daily", a site's `create_cron_data_intervals` would date each run yesterday.
    schedule=CronTriggerTimetable("@daily", timezone=ZONE),
    start_date=pendulum.datetime(2026, 1, 1, tz=ZONE),
    catchup=False,
    max_active_runs=1,
    default_args={"retries": 2, "retry_delay": timedelta(minutes=5)},
    user_defined_macros={"day_of": day_of},
    params={
        "max_regret": Param(
            0.1, type="number", minimum=0, description="As a share of all the budgets."
        )
    },
) as dag:
    run = [*PLACES, f"--run-id={RUN_ID}"]
    allocate = on_spark(
        "allocate",
        "allocate",
        todays_flags(run),
        pre_execute=skip_a_past_day,
        max_active_tis_per_dag=1,  # a backfill is not held to `max_active_runs`
    )
    gate_flags = [*run, "--max-regret={{ params.max_regret }}"]
    # It is not tried again, as the stored run would give the same answer.
    quality_gate = on_worker("quality_gate", "check_regret", gate_flags, retries=0)
    report = on_worker("report", "report", [*run, f"--html={REPORTS}/{RUN_ID}.html"])
    review = on_spark("review", "review", review_flags(PLACES, REPORTS, False))
    month_flags = review_flags.override(task_id="month_flags")(PLACES, REPORTS, True)
    close_month = on_spark("close_month", "review", month_flags)

    allocate >> quality_gate >> report
    # What was served is billed, whatever the gate says of the next wave.
    allocate >> review >> close_month
