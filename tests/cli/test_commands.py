"""The commands, run in this process."""

import json

import pyarrow as pa
import pytest

from socialads_spark import InputError, evaluate, pipeline
from socialads_spark.cli import task
from socialads_spark.lake import results
from tests.support.command import socialads, stored
from tests.support.stars import ADS, BEST, BIG, EDGES, SMALL, changed, flags, pairs, run, saved


@pytest.fixture
def campaign(tmp_path):
    return flags(tmp_path)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def seeds(folder, *rows):
    ad_ids, user_ids = zip(*rows, strict=True)
    return saved(pa.table({"ad_id": ad_ids, "user_id": user_ids}), folder / "seeds.csv")


def test_allocate_prints_a_summary_and_logs_plain_lines(campaign, out):
    code, summary, log = socialads("allocate", *campaign, "--out", out)
    assert (code, pairs(stored(out))) == (0, BEST)
    assert "2 of 2 met" in summary
    assert "Sampling RR sets" in log
    assert "\x1b" not in log + summary


def test_json_is_the_stored_run(campaign, out):
    printed = socialads("allocate", *campaign, "--out", out, "--json", "--run-id", "it's: +1").json
    assert list(printed) == ["run", "ads"]
    assert (list(printed["run"]), printed["run"]["run_id"]) == (results.RUNS.names, "it's: +1")
    assert printed["ads"] == stored(out, "ad_results").select(results.AD_RESULTS.names).to_pylist()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--"], "Missing command"),
        (["allocate"], "Give --edges and --ads and --out"),
        (["evaluate", "--edges=e", "--ads=a"], "Give --allocation"),
        (["allocate", "--budget=3"], "No such option"),
        (["allocate", "--edges=my", "edges.csv"], "No flag goes with: edges.csv"),
        (["demo", "--attention=many"], "--attention 'many'"),
    ],
)
def test_a_bad_command_line_exits_2(arguments, words):
    code, out, err = socialads(*arguments)
    assert (code, out) == (2, "")
    assert words in err


@pytest.mark.parametrize(
    ("error", "words"),
    [(MemoryError(), "--memory"), (OSError("disk full"), "disk full"), (KeyError(1), "Traceback")],
)
def test_any_other_failure_exits_1(error, words, campaign, out, monkeypatch):
    def fail(*_):
        raise error

    monkeypatch.setattr(pipeline, "score_plan", fail)
    code, _, err = socialads("allocate", *campaign, "--out", out)
    assert (code, out.exists()) == (1, False)
    assert words in err


BAD_DESTINATIONS = {
    "Cannot write": lambda out: out.touch(),
    "holds other data": lambda out: saved(ADS, out / "allocations" / "theirs.parquet"),
    "holds text user ids": lambda out: run(changed(EDGES, src=["u"] * 5), out=out),
}


@pytest.mark.parametrize("words", BAD_DESTINATIONS)
def test_a_bad_destination_is_refused_before_sampling(words, campaign, out):
    BAD_DESTINATIONS[words](out)
    code, _, err = socialads("allocate", *campaign, "--out", out)
    assert code == 2
    assert words in err
    assert "Sampling" not in err


def test_evaluate_scores_a_list_and_names_the_limits_that_it_breaks(campaign, tmp_path):
    given = seeds(tmp_path, (BIG, 10), (BIG, 10), (BIG, 20), (SMALL, 20))
    result = socialads("evaluate", *campaign, "--allocation", given, "--json").json
    assert [(ad["engagements"], ad["free_service"], ad["status"]) for ad in result["ads"]] == [
        (7, 3, "overshot"),
        (3, 0, "met"),
    ]
    broken = [limit.partition(":")[0] for limit in result["run"]["broken_limits"]]
    assert broken == ["repeated pairs", "attention", "max_seeds"]
    assert "Broken limit" in socialads("evaluate", *campaign, "--allocation", given).out


def test_evaluate_refuses_unknown_ads_and_users(campaign, tmp_path):
    given = seeds(tmp_path, ("7", 10), (BIG, 99))
    code, _, err = socialads("evaluate", *campaign, "--allocation", given)
    assert code == 2
    assert "`ad_id` is an unknown ad in 1 row" in err
    assert "`user_id` is an unknown user in 1 row" in err


def test_evaluate_takes_an_empty_list():
    result = evaluate(EDGES, ADS, pa.table({"ad_id": [], "user_id": []}), engine="local")
    assert (result.run["regret"], result.run["broken_limits"]) == (10, [])


def test_evaluate_picks_one_of_the_stored_runs(campaign, out):
    command = ["evaluate", *campaign, "--allocation", out / "allocations", "--json"]
    run(out=out, run_id="both")
    assert socialads(*command).json["run"]["revenue"] == 10
    run(ads=ADS[:1], max_seeds=1).write(out, run_id="one")
    for run_id, revenue in (("both", 10), ("one", 4)):
        assert socialads(*command, "--run-id", run_id).json["run"]["revenue"] == revenue
    for unclear in ([], ["--run-id=other"]):
        code, _, err = socialads(*command, *unclear)
        assert code == 2
        assert "holds the runs 'both', 'one'" in err


def test_compare_has_a_row_for_each_algorithm(campaign):
    rows = socialads("compare", *campaign, "--json").json["algorithms"]
    regret = {row["algorithm"]: row["regret"] for row in rows}
    assert list(regret) == ["fit", "paper", "myopic", "degree", "random"]
    assert regret["fit"] == 0 < regret["myopic"]
    assert all(row["seeds"] <= 2 and row["utility"] <= row["upper_bound"] for row in rows)
    assert "myopic" in socialads("compare", *campaign).out


def test_pagerank_needs_spark_only_where_it_would_run(campaign, out, tmp_path):
    (tmp_path / "run.toml").write_text('algorithm = "pagerank"')
    campaign += ["--config", tmp_path / "run.toml"]
    assert "--engine spark" in socialads("allocate", *campaign, "--out", out).err
    assert socialads("evaluate", *campaign, "--allocation", seeds(tmp_path, *BEST)).code == 0


def test_report_shows_the_latest_run_or_the_one_named(out, tmp_path):
    page = tmp_path / "pages" / "run.html"
    command = ["report", "--out", out, "--html", page, "--engine=local"]
    assert "There are no results" in socialads(*command).err
    for run_id in ("the-first", "the-second"):
        run(out=out, run_id=run_id)
    assert socialads(*command).code == 0
    assert "the-second" in page.read_text(encoding="utf-8")
    assert socialads(*command, "--run-id=the-first", "--json").json["run"]["revenue"] == 10
    assert "the-first" in page.read_text(encoding="utf-8")
    assert socialads(*command, "--run-id=the-third").code == 2


def test_the_demo_runs_twice_and_its_inputs_run_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    quick = ["--precision=0.03", "--engine=local", "--json"]
    market = 'now = 2020-01-01\nattention_window = "1d"\nwhere.ads = "status = 1"'
    (tmp_path / "market.toml").write_text(market)  # it is of other tables than the demo's
    first, second = (
        socialads("demo", *quick, *more).json for more in ([], ["--config=market.toml"])
    )
    assert {ad["status"] for ad in first["ads"]} == {"met"}
    assert len(stored("socialads-demo", "runs")) == 2
    inputs = [f"--{name}=socialads-demo/inputs/{name}.parquet" for name in ("edges", "ads")]
    again = socialads("allocate", *inputs, "--out=other", "--objective=risk", *quick).json
    assert first["run"]["regret"] == second["run"]["regret"] == again["run"]["regret"]


def test_the_demo_keeps_tables_that_are_not_its_own(out):
    before = saved(EDGES, out / "inputs" / "edges.parquet").read_bytes()
    assert socialads("demo", "--out", out).code == 2
    assert (out / "inputs" / "edges.parquet").read_bytes() == before


def test_a_wheel_task_takes_named_parameters(campaign, out, capsys):
    task([*campaign, f"--out={out}", "--run_id=night_run", "--users=", "--json=false"])
    assert stored(out, "runs")["run_id"].to_pylist() == ["night_run"]
    assert "2 of 2 met" in capsys.readouterr().out
    for command in ("evaluate", "--command=evaluate"):
        task([command, *campaign, f"--allocation={out}/allocations", "--json=true"])
        assert json.loads(capsys.readouterr().out)["run"]["algorithm"] == "given"


def test_a_wheel_task_raises_on_failure(campaign):
    with pytest.raises(InputError, match="--out"):
        task(campaign)
