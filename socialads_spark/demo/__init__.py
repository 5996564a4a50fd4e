"""A made-up platform to try the commands on. Released notebooks import `demo_tables` from here."""

from socialads_spark.demo.tables import demo_history, demo_tables

__all__ = ["demo_history", "demo_tables"]
