"""The arguments that Databricks gives the wheel tasks of conf/databricks.yml."""

from datetime import UTC, datetime

import yaml

from tests.support.doc_examples import ROOT

STARTED = datetime(2026, 12, 21, 5, tzinfo=UTC)


def wheel_task(job, task, variables, started=STARTED, **changed):
    """Return a task's `python_wheel_task`, and its arguments with every parameter of its job."""
    bundle = yaml.safe_load((ROOT / "conf/databricks.yml").read_text())
    job = bundle["resources"]["jobs"][job]
    (wheel,) = (own["python_wheel_task"] for own in job["tasks"] if own["task_key"] == task)
    defaults = {name: own["default"] for name, own in bundle["variables"].items()}
    variables = defaults | {"schema": "social_ads"} | variables
    references = {f"${{var.{name}}}": value for name, value in variables.items()} | {
        "{{job.start_time.iso_date}}": started.astimezone(UTC).date(),
        "{{job.start_time.timestamp_ms}}": int(1000 * started.timestamp()),
        "{{job.run_id}}": 1,
    }
    values = wheel["named_parameters"] | {own["name"]: own["default"] for own in job["parameters"]}
    arguments = [f"--{name}={value}" for name, value in (values | changed).items()]
    for reference, value in references.items():
        arguments = [word.replace(reference, str(value)) for word in arguments]
    return wheel, arguments
