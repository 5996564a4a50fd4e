"""Flags, a TOML config and Python keywords are one set of settings."""

import json

import pytest

from socialads_spark import InputError, allocate, evaluate
from socialads_spark.keywords import FLAGS, PlayKeywords
from socialads_spark.settings import PLACES, Settings, resolve
from socialads_spark.sources.columns.schemas import SCHEMAS
from tests.support.command import socialads
from tests.support.stars import ADS, BEST, EDGES, pairs, refusal, run, saved

# These do not go with `waves_left`, or with the paper's algorithm.
MARKET = [
    "shortage",
    "overshoot_cost",
    "now",
    "attribution_window",
    "server_stops",
    "floor_cpm",
    "wave_length",
    "attention_window",
]
CHANGED = {
    "attention": 2,
    "max_seeds": 3,
    "problem": "unconstrained",
    "user_penalty": 0.5,
    "total_penalty": 1.5,
    "algorithm": "paper",
    "objective": "average",
    "waves_left": 2,
    "max_seeds_per_wave": 2,
    "appeal_deviation": 0.5,
    "ctr_deviation": 0.25,
    "priors": "delay=2h",
    "direction": "both",
    "probability": 0.5,
    "precision": 0.05,
    "memory": "64m",
    "seed": 7,
    "run_id": "007",
    "engine": "local",
    "staging": "scratch",
    "cores": 1,
    "columns": "edges.src=dst,edges.dst=src",
    "where": "edges:p > 0",
    "encoding": "cp1251",
    "decimal": ".",
    "zone": "Asia/Tokyo",
    "sheet": "amounts=units",
    "storage_options": "aws_region=eu-west-1",
}


@pytest.fixture
def config(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "run.toml").write_text(text, encoding)
        return tmp_path / "run.toml"

    return write


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"now": "9999-12-31"}, "years 1971 to 2999"), ({"window": "999999999w"}, "100 years")],
)
def test_a_time_or_a_span_out_of_range_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        resolve(settings)


def test_a_deeply_nested_config_is_refused(config):
    with pytest.raises(InputError, match="nested too deeply"):
        resolve({"config": config("x=" + "[" * 5000 + "]" * 5000)})


def test_every_setting_has_a_flag():
    assert set(FLAGS) == {*Settings.model_fields, *PLACES, "config"}
    assert not set(PLACES) - {
        "out",
        "earlier",
        "model",
        "by",
        "keep",
        "yes",
        "html",
        "json",
        *(schema.name for schema in SCHEMAS),
    }


def test_flags_config_and_keywords_give_the_same_run(config, tmp_path):
    assert set(CHANGED) == set(Settings.model_fields) - {
        *("window", "since", "restate"),
        *PlayKeywords.__annotations__,
        *MARKET,
    }  # the first three are of `learn` and `review`
    given = CHANGED | {
        "edges": str(saved(EDGES, tmp_path / "edges.csv")),
        "ads": str(saved(ADS, tmp_path / "ads.csv")),
        "out": str(tmp_path / "out"),
    }
    file = config("\n".join(f"{name} = {json.dumps(value)}" for name, value in given.items()))
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in given.items()]
    runs = [
        allocate(**given).run,
        allocate(config=file).run,
        socialads("allocate", *flags, "--json").json["run"],
        socialads("allocate", "--config", file, "--json").json["run"],
    ]
    first, *others = [(each["run_id"], each["settings"], each["regret"]) for each in runs]
    assert others == [first] * 3
    defaults = Settings().public() | {"objective": Settings(waves_left=2).objective}
    assert [name for name, value in first[1].items() if value == defaults.get(name)] == MARKET
    assert first[1]["memory"] == 64 << 20


def test_what_is_given_wins_over_the_config(config):
    file = config('attention = 2\nmax-seeds = 9\n[columns]\nedges.src = "a"\nedges.dst = "b"')
    _, settings = resolve({"config": file, "attention": 0, "columns": ["edges.src=c"]})
    assert (settings.attention, settings.max_seeds) == (0, 9)
    assert settings.columns == {"edges.src": "c", "edges.dst": "b"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_as_windows_saves_it(config, encoding):
    assert resolve({"config": config("run_id = 2026-12-21\n", encoding)})[1].run_id == "2026-12-21"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("max_seed = 3", "Unknown setting `max_seed`. Did you mean `max_seeds`?"),
        ("attention = ", "is not TOML"),
        ("attention = true", "give a number"),
        ("edges = 3", "`edges` cannot be 3"),
    ],
)
def test_a_bad_config(config, text, words):
    code, _, err = socialads("allocate", "--config", config(text))
    assert code == 2
    assert words in err


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("attention", -1),
        ("max_seeds", 1.5),
        ("precision", 0),
        ("probability", 1.5),
        ("probability", "nan"),
        ("memory", "lots"),
        ("direction", "up"),
        ("cores", 0),
        ("seed", True),
        ("run_id", ""),
        ("columns", "source=a"),
        ("user_penalty", 1),
        ("problem", "unconstrained"),
        ("config", "absent.toml"),
        ("out", 3),
    ],
)
def test_a_bad_value_is_refused_by_its_name(name, value):
    assert f"--{name.replace('_', '-')}" in refusal(**{name: value})


def test_a_keyword_that_would_do_nothing_is_refused(tmp_path):
    with pytest.raises(InputError, match="`out` is not a keyword"):
        evaluate(EDGES, ADS, run().allocations, out=tmp_path)


def test_a_config_may_hold_the_keys_of_other_commands(config):
    assert pairs(run(config=config('html = "run.html"\nallocation = "x"')).allocations) == BEST
