"""`--model`: what a day takes from it, and that it stays whole."""

import numpy as np
import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake

from socialads_spark import InputError, allocate, evaluate, learn
from socialads_spark.engines.local.store import LocalStore
from socialads_spark.learning.rates import buckets
from tests.support.ad_logs import promoted_logs, visit_log
from tests.support.command import socialads, stored
from tests.support.doc_examples import ROOT
from tests.support.logs import action_table, by_edge, edge_table, known_history

CHANCES, ROWS = known_history(items=300)
POSTS = {"edges": edge_table(CHANCES), "actions": action_table(ROWS)}
RNG = np.random.default_rng(0)
LOGS = promoted_logs(RNG, CHANCES, [0.5] * 60)[0]
LOGS["visits"] = visit_log(RNG, np.tile(RNG.beta(2, 2, 310), (30, 1)))  # ten users have no edge
ADS = [{"ad_id": "new", "budget": 1e6, "cpe": 1}]
# A market would add the users who come unprompted to what a seed brings.
PRIORS = {"ctr_spread": 1e-6, "organic_share": 0}
EXACT = {"priors": PRIORS, "appeal_deviation": 0, "ctr_deviation": 0}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    learn(**POSTS, **LOGS, out=(out := tmp_path_factory.mktemp("model")))
    return out


def clicks_of(user, ads=ADS, **tables):
    """Return the engagements that are expected of a seed who has no followers."""
    result = evaluate(ads=ads, allocation=[{"ad_id": "new", "user_id": user}], **EXACT, **tables)
    return result.run["revenue"]


def test_a_day_takes_the_rates_unless_others_are_given(folder):
    rates = socialads("report", f"--out={folder}", f"--html={folder}/page.html", "--json").json
    rates, ctr = rates["model"]["rates"], rates["model"]["rates"]["priors"]["ctr"]
    user = stored(folder, "users").to_pandas().set_index("user_id").loc[305]
    new = rates["new_user"]
    given = [{"user_id": 305, "daily": 0.9}, {"user_id": 999, "daily": None}]
    given = {"users": given, "columns": "visit_rate=daily"}
    found = [
        clicks_of(305, model=folder),
        clicks_of(305, model=folder, ads=[ADS[0] | {"ctr": 0.3}], **given),
        clicks_of(999, model=folder, **given),
        clicks_of(
            305,
            model=folder,
            now="2026-05-01",
            wave_length="2d",
            ads=[ADS[0] | {"end": "2026-05-02"}],
        ),
    ]
    assert found == pytest.approx(
        [
            ctr * user.ctr_factor * user.visit_rate,
            0.3 * user.ctr_factor * 0.9,
            ctr * new["ctr_factor"] * new["visit_rate"],
            ctr * user.ctr_factor * (1 - (1 - user.visit_rate) ** 2),
        ],
        rel=0.05,
    )


def test_what_learn_returns_serves_as_its_folder_does(folder):
    models = (folder, learn(**POSTS, **LOGS))
    first, second = (allocate(ads=ADS, model=model, max_seeds=9).allocations for model in models)
    assert first["user_id"].equals(second["user_id"])


def test_a_model_of_the_first_release_serves(tmp_path):
    old = ROOT / "tests/data/model-1"
    by_model, by_edges = allocate(ads=ADS, model=old), allocate(old / "edges", ADS)
    assert by_model.run["revenue"] == by_edges.run["revenue"] > 0
    assert socialads("report", f"--out={old}", f"--html={tmp_path}/page.html").code == 0


def test_a_model_that_cannot_serve_says_why(folder, tmp_path):
    with pytest.raises(InputError, match="there is no model at"):
        allocate(ads=ADS, model=tmp_path)
    with pytest.raises(InputError, match="--direction is for a graph of your own"):
        allocate(ads=ADS, model=folder, direction="follows")
    with pytest.raises(InputError, match="none of its users is in the edges"):
        allocate({"src": ["a"], "dst": ["b"], "p": [1]}, ADS, model=folder)
    learn(visits=LOGS["visits"], out=tmp_path)
    assert [path.name for path in tmp_path.glob("[!.]*")] == ["users"]
    with pytest.raises(InputError, match=r"no graph\. Give --edges"):
        allocate(ads=ADS, model=tmp_path)


def test_a_bad_row_or_a_users_own_table_changes_nothing(folder, tmp_path):
    bad = pd.concat([LOGS["shown"], LOGS["shown"][:1].assign(ad_id=None)])
    with pytest.raises(InputError, match="shown: `ad_id` is null in 1 row"):
        learn(**POSTS, **LOGS | {"shown": bad}, out=folder)
    assert [DeltaTable(folder / name).version() for name in ("edges", "users")] == [0, 0]
    write_deltalake(tmp_path / "users", pd.DataFrame({"user_id": [1]}))
    with pytest.raises(InputError, match=r"`users` at .* holds other data"):
        learn(**POSTS, **LOGS, out=tmp_path)
    assert not (tmp_path / "edges").exists()


def test_a_run_that_dies_between_its_tables_leaves_each_with_its_priors(tmp_path, monkeypatch):
    learn(**POSTS, **LOGS, out=tmp_path)
    before, overwrite = clicks_of(305, model=tmp_path), LocalStore.overwrite

    def dying(store, table, rows):
        if table == "edges":
            raise OSError("disk full")
        overwrite(store, table, rows)

    monkeypatch.setattr(LocalStore, "overwrite", dying)
    newer = learn(**POSTS, **LOGS | {"engaged": LOGS["engaged"][::2]}, run_id="newer")
    with pytest.raises(OSError, match="disk full"):
        newer.write(tmp_path)
    assert clicks_of(305, model=tmp_path) == clicks_of(305, model=newer) < 0.7 * before
    page = socialads("report", f"--out={tmp_path}", f"--html={tmp_path}/page.html", "--json")
    assert "and the users of 'newer'" in page.json["model"]["warnings"][0]


def test_spark_learns_what_the_local_engine_does(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(buckets, "BUCKET_ROWS", 6_000)
    actions = action_table([(*row, ["news", "sport"][row[1] % 2]) for row in ROWS]).to_pandas()
    tables = {"edges": POSTS["edges"].to_pandas(), "actions": actions, **LOGS}
    local, out = learn(**tables, engine="local"), tmp_path / "model"
    for name in ("edges", "actions", "shown"):
        tables[name] = spark.createDataFrame(tables[name]).repartition(3)
    model = learn(**tables, out=out, staging=tmp_path / "staging")
    assert by_edge(stored(out, "edges")) == by_edge(local.edges)
    assert stored(out, "users").sort_by("user_id").to_pydict() == local.users.to_pydict()
    for figure in ("rates", "backtest", "appeal_deviation", "appeal_deviation_range"):
        assert model.summary[figure] == local.summary[figure]
    assert "sport" in model.edges.schema["p"].metadata["socialads.topics"]
    page = socialads("report", f"--out={out}", f"--html={out}.html", "--engine=spark", "--json")
    assert page.json["model"]["engine"] == "spark"
    ads = [ADS[0] | {"topic": "news"}]
    on_spark = clicks_of(305, ads, model=out, engine="spark")
    assert on_spark == clicks_of(305, ads, model=local, engine="local")
