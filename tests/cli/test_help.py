"""A command's help lists the flags that do something for it, and the common ones first."""

import re

import pytest

from tests.support.command import socialads
from tests.support.markets import ad, ads_of, events, loners, noon
from tests.support.stars import saved

# A value that is not the default, for each flag of `allocate` that only planning uses.
PLANNING = {
    **{"--attention": 3, "--attention-window": "2d", "--max-seeds": 1, "--max-seeds-per-wave": 1},
    **{"--problem": "unconstrained", "--user-penalty": 1, "--total-penalty": 1},
    **{"--shortage": "share", "--overshoot-cost": 0, "--floor-cpm": 9, "--wave-length": "6h"},
    **{"--objective": "average", "--algorithm": "degree", "--precision": 0.5, "--memory": "1k"},
    **{"--appeal-deviation": 1, "--ctr-deviation": 1, "--priors": "ctr=0.9,delay=1s"},
    **{"--seed": 5, "--run-id": "other", "--audiences": "absent.csv"},
}


def listed(command):
    return re.findall(r"^\W (--[\w-]+)", socialads(command, "--help").out, re.MULTILINE)


@pytest.mark.parametrize(
    ("command", "common", "absent"),
    [
        ("allocate", "--model --ads --shown --engaged --now --out", "--html --by --plays"),
        ("simulate", "--model --ads --now --plays --vary --html", "--out --run-id --waves-left"),
        ("review", "--ads --shown --engaged --since --now --by --out", "--attention --priors"),
        ("learn", "--edges --actions --visits --shown --out", "--decimal --now --attention"),
        ("evaluate", "--edges --ads --allocation", "--out --algorithm --memory"),
        ("compare", "--edges --ads", "--out --algorithm --run-id"),
        ("preview", "--ads --now --sheet", "--edges --seed --direction"),
        ("report", "--out --html --run-id", "--ads --cores"),
        ("prune", "--out --keep --yes", "--ads --run-id"),
        ("demo", "--out", "--ads --now --server-stops"),
    ],
)
def test_the_common_flags_come_first(command, common, absent):
    flags = listed(command)
    first = flags[: flags.index("--help")]
    assert set(common.split()) <= set(first) and len(first) <= 14
    assert not set(absent.split()) & set(flags)


def test_review_accepts_the_daily_flags_and_hides_those_that_change_nothing(tmp_path):
    hidden = set(listed("allocate")) - set(listed("review"))
    assert hidden == {*PLANNING, "--server-stops", "--waves-left"}

    shown = events("a", range(40), noon(-2))
    tables = {"edges": loners(50), "ads": ads_of(ad("a", 9, -3, 3)), "shown": shown}
    tables["engaged"] = events("a", range(0, 50, 4), noon(-1))
    given = [
        f"--{name}={saved(rows, tmp_path / f'{name}.parquet')}" for name, rows in tables.items()
    ]
    review = ["review", *given, f"--now={noon(0)}", "--json"]
    plain = socialads(*review).json
    assert plain["ads"][0]["billed"] == 9
    planning = [f"{flag}={value}" for flag, value in PLANNING.items()]
    assert socialads(*review, *planning, "--server-stops").json == plain
