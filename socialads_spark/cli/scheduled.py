"""The market's date for a Databricks job, which is told only the moment at which it started."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from socialads_spark.errors import InputError


def dated(words: list[str]) -> list[str]:
    """Put the flags of a day, or of the month before it, in place of `--started` and `--period`.

    `--started` is in milliseconds since 1970. A flag that is given wins.
    """
    from socialads_spark.settings import resolve

    given = dict(word[2:].split("=", 1) for word in words if word[:2] == "--" and "=" in word)
    zone = resolve({"zone": given.get("zone")})[1].zone
    configured = resolve({"config": given.get("config")})[1].zone if zone else None
    if configured not in (None, zone):
        raise InputError(
            f"The job is scheduled in {zone}, and its config's `zone` is {configured}. Give both "
            "the market's zone."
        )
    if "started" not in given:
        return words
    if not (zone and given["started"].isdecimal() and given.get("period") in (None, "month")):
        raise InputError("--started takes milliseconds, and needs --zone. --period takes `month`.")
    day = datetime.fromtimestamp(int(given["started"]) / 1000, ZoneInfo(zone)).date()
    flags = {"now": day, "run-id": given.get("now", day)}
    if "period" in given:
        if ("now" in given) != ("since" in given):
            raise InputError("To close another month, give both --since and --now.")
        first = day.replace(day=1)
        flags = {"now": first, "since": (first - timedelta(1)).replace(day=1)}
    words = [word for word in words if not word.startswith(("--started=", "--period="))]
    return words + [f"--{name}={value}" for name, value in flags.items() if name not in given]
