"""Allocate promoted posts to the users of a social network."""

from socialads_spark.api import (
    allocate,
    demo_tables,
    evaluate,
    learn,
    preview,
    read_run,
    review,
    simulate,
)
from socialads_spark.cli import main
from socialads_spark.errors import InputError
from socialads_spark.result import Model, Result

__version__ = "0.2.0"
__all__ = [
    "InputError",
    "Model",
    "Result",
    "allocate",
    "demo_tables",
    "evaluate",
    "learn",
    "main",
    "preview",
    "read_run",
    "review",
    "simulate",
]
