"""The rates of users and ads, against the truth that made the logs."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from socialads_spark import InputError, learn
from tests.support.ad_logs import ad_logs, promoted_logs, visit_log
from tests.support.doc_examples import ROOT
from tests.support.logs import action_table, by_edge, edge_table, kinds, known_history, play

USERS = 10_000
SHARED = ROOT.parent / "shared"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def factors(rng):
    return np.sort(rng.lognormal(-0.5, 1, USERS))


def column(model, name):
    return model.users.to_pandas().set_index("user_id")[name].astype(float)


def figure(model, name):
    return model.summary["rates"]["parts"][name]["value"]


def anyone(rng, count):
    return lambda ad: rng.choice(USERS, count, replace=False)


@pytest.mark.parametrize("half_life", [3, None])
def test_a_decay_of_click_rates_becomes_a_prior_only_where_there_is_one(rng, factors, half_life):
    fading = 0.5 ** (1 / half_life) if half_life else 1.0
    logs = ad_logs(rng, [0.05] * 60, factors, anyone(rng, 4000), fading=fading)
    priors = learn(**logs).summary["rates"]["priors"]
    if half_life:
        assert priors["half_life_seconds"] == pytest.approx(half_life * 86_400, rel=0.25)
        at_launch = priors["ctr"] * priors["launch_factor"]
        assert at_launch == pytest.approx(0.05, rel=0.15) and priors["launch_factor"] > 1.2
    else:
        assert "half_life_seconds" not in priors and "launch_factor" not in priors


def test_visit_rates_are_the_best_that_can_be_and_know_their_error(rng):
    truth = rng.beta(0.8, 2, USERS)
    visits = visit_log(rng, np.tile(truth, (14, 1)))
    model = learn(visits=pd.concat([visits, visits]))
    rates, stderr = column(model, "visit_rate"), column(model, "visit_rate_stderr")
    errors, counts = rates - truth[rates.index], visits.user_id.value_counts()
    best = (counts + 0.8) / (14 + 0.8 + 2)  # by the true prior
    assert abs(errors.mean()) < 0.005
    assert errors.std() < 1.01 * (best - truth[best.index]).std()
    assert errors.std() == pytest.approx(np.sqrt((stderr**2).mean()), rel=0.05)
    assert not kinds(model)


def test_a_gap_or_a_part_of_a_day_is_no_absence(rng):
    truth = np.tile(rng.beta(4, 2, 2_000), (10, 1))
    truth[4:6] = 0
    visits = visit_log(rng, truth)
    visits = visits[visits.time.between("2026-01-01 20:00Z", "2026-01-10 03:00Z")]
    assert column(learn(visits=visits), "visit_rate").mean() == pytest.approx(4 / 6, abs=0.025)


def test_users_who_join_or_leave_get_their_rates_of_now(rng):
    truth = np.tile(rng.beta(2, 2, 3_000), (42, 1))
    truth[:35, :500] = truth[21:, 500:1_000] = 0
    rates = column(learn(visits=visit_log(rng, truth)), "visit_rate")
    assert rates.loc[:499].mean() == pytest.approx(0.5, abs=0.1)
    assert rates.loc[500:999].mean() < 0.15


def test_days_are_those_of_the_zone():
    times = pd.date_range("2026-01-01 23:00Z", periods=10, freq="2D")
    times = times.append(times + pd.Timedelta("2h"))  # one evening in New York, two days in UTC
    visits = pd.DataFrame({"user_id": 1, "time": times})
    rates = [column(learn(visits=visits, zone=z), "visit_rate")[1] for z in ("UTC", "EST5EDT")]
    assert rates == pytest.approx([0.95, 0.5], abs=0.06)


@pytest.mark.parametrize("order", [1, -1])
def test_keen_users_and_catching_ads_are_told_apart(rng, factors, order):
    """The better half of the ads, or the worse, is shown only to the keenest quarter of users."""
    ctrs = np.sort(0.02 * rng.lognormal(0, 0.4, 80))[::order]

    def chosen(ad):
        return USERS - 1 - rng.choice(USERS if ad < 40 else USERS // 4, 2_000, replace=False)

    logs = ad_logs(rng, ctrs, factors, chosen)
    model = learn(**logs)
    learnt = column(model, "ctr_factor")
    assert learnt[logs["shown"].user_id].mean() == pytest.approx(1, abs=0.02)
    rates, truth = figure(model, "ctr") * learnt, np.median(ctrs) * factors[learnt.index]
    for users in (learnt.index >= 0.75 * USERS, learnt.index < 0.75 * USERS):
        assert rates[users].mean() == pytest.approx(truth[users].mean(), rel=0.15)
    assert figure(model, "ctr_spread") == pytest.approx(np.log(ctrs).std(), abs=0.07)


def test_a_pacer_that_learns_does_not_make_later_ads_look_worse(rng, factors):
    weeks, (clicks, due) = [], np.full((2, USERS), 0.6)
    for week in range(6):
        keenest = np.argsort(-clicks / due * rng.lognormal(0, 0.3, USERS))[: USERS // 3]
        logs = ad_logs(rng, [0.02] * 12, factors, lambda _, of=keenest: rng.permutation(of)[::2])
        later = pd.Timedelta(weeks=2 * week)
        weeks += [
            [r.assign(ad_id=r.ad_id + f"-{week}", time=r.time + later) for r in logs.values()]
        ]
        clicks += np.bincount(logs["engaged"].user_id, minlength=USERS)
        due += 0.02 * np.bincount(logs["shown"].user_id, minlength=USERS)
    shown, engaged = map(pd.concat, zip(*weeks, strict=True))
    model = learn(shown=shown, engaged=engaged)
    assert figure(model, "ctr_spread") < 0.15
    assert "ctr" not in kinds(model)


@pytest.mark.parametrize("fatigue", [0.5, 0.9])
def test_fatigue_is_neither_fading_nor_the_loss_of_those_who_click(rng, factors, fatigue):
    logs = ad_logs(rng, [0.05] * 60, factors, anyone(rng, 1_500), fatigue, showings=4, fading=0.85)
    assert figure(learn(**logs), "fatigue") == pytest.approx(fatigue, abs=0.05)


UNTIDY = {
    "slow clicks": lambda log: log.assign(time=log.time + pd.Timedelta(days=2)),
    "only dates": lambda log: log.assign(time=log.time.dt.date),
    "a slow clock": lambda log: log.assign(time=log.time - pd.Timedelta(seconds=5)),
    "a shorter log": lambda log: log[log.time >= "2026-01-08"],
    "rows twice": lambda log: pd.concat([log, log]),
    "ids as text": lambda log: log.assign(user_id=log.user_id.astype(str)),
    "a stray row": lambda log: pd.concat([log, log[:1].assign(time=pd.Timestamp(0, tz="UTC"))]),
}


@pytest.mark.parametrize("change", UNTIDY)
def test_an_untidy_log_of_engagements_gives_the_same_rate(rng, change):
    logs = ad_logs(rng, [0.05] * 40, np.ones(USERS), anyone(rng, 2_000))
    model = learn(shown=logs["shown"], engaged=UNTIDY[change](logs["engaged"]))
    assert figure(model, "ctr") == pytest.approx(0.05, rel=0.06)
    assert column(model, "ctr_factor").std() < 0.1


def test_a_change_on_the_latest_days_fails_the_back_test(rng):
    ctrs = [0.02 if ad % 20 < 16 else 0.05 for ad in range(40)]
    model = learn(**ad_logs(rng, ctrs, np.ones(USERS), anyone(rng, 3_000)))
    assert "ctr" in kinds(model)
    assert "Failed its back-test" in model._repr_html_()


CHANCES, ROWS = known_history(items=2_000)
EDGES, ACTIONS = edge_table(CHANCES), action_table(ROWS)


@pytest.mark.parametrize(("appeal", "actions"), [(0.4, ACTIONS), (1.6, ACTIONS), (0.7, None)])
def test_the_chances_are_those_of_the_median_promoted_post(rng, appeal, actions):
    logs, unprompted = promoted_logs(rng, CHANCES, appeal * rng.lognormal(0, 0.3, 200))
    model = learn(EDGES, actions, **logs)
    truth = 1 - (1 - np.array([*CHANCES.values()])) ** appeal
    assert np.mean([*by_edge(model.edges).values()]) == pytest.approx(truth.mean(), rel=0.08)
    assert figure(model, "organic_share") == pytest.approx(unprompted, rel=0.2)


def test_an_ad_is_compared_with_the_posts_of_its_topic(rng):
    dull = {edge: p / 4 for edge, p in CHANCES.items()}
    rows = [(*row, "sport") for row in ROWS] + [
        (*row, "tax") for row in play(rng, dull, range(5_000, 9_000))
    ]
    logs, _ = promoted_logs(rng, CHANCES, [1] * 100)
    ads = {
        "ad_id": [f"ad{k}" for k in range(100)],
        "topic": ["Sport"] * 100,
        "status": ["ended"] * 100,
    }
    model = learn(EDGES, action_table(rows), ads=ads, **logs)
    assert figure(model, "promoted_appeal") == pytest.approx(1, abs=0.1)


def test_reach_is_what_simulated_cascades_bring(rng):
    logs, _ = promoted_logs(rng, CHANCES, [0.8] * 100)
    model = learn(EDGES, ACTIONS, **logs)
    rows = pd.DataFrame(play(rng, by_edge(model.edges), range(30_000), unprompted=0))
    posts = rows.groupby(1)[0].agg(["first", "size"])
    reach = column(model, "reach")[posts["first"]].to_numpy()
    for users in np.array_split(np.argsort(reach), 3):
        assert reach[users].mean() == pytest.approx(posts["size"].iloc[users].mean() - 1, rel=0.08)


LOG = pd.DataFrame({"ad_id": "a", "user_id": ["ann", "bo", "cy"], "time": "2026-01-01 10:00"})


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"shown": LOG}, "--shown and --engaged"),
        ({"visits": LOG[:0]}, "visits: the table is empty"),
        ({"visits": LOG.assign(time=["2026-01-01", None, "soon"])}, "visits: `time` is null"),
        ({"shown": LOG.drop(columns="time"), "engaged": LOG}, "shown: column `time` is missing"),
        ({"shown": LOG, "engaged": LOG.assign(ad_id="A")}, "'A' looks like 'a'"),
        ({"shown": LOG, "engaged": LOG.assign(user_id=["Ann", "bo", "cy"])}, "'Ann' looks like"),
        ({"shown": LOG, "engaged": LOG.assign(ad_id="b")}, "no click to learn from"),
        ({"shown": LOG, "engaged": LOG.assign(time="2026-01-01 03:00")}, "the same zone"),
        ({"shown": LOG, "engaged": LOG, "visits": LOG.assign(user_id=7)}, "the same ids"),
    ],
)
def test_bad_logs_are_refused(tables, words):
    with pytest.raises(InputError, match=words):
        learn(**tables)


def test_ids_that_differ_only_in_case_can_be_vouched_for():
    engaged = LOG.assign(user_id=["Ann", "bo", "cy"])
    assert len(learn(shown=LOG, engaged=engaged, where="engaged:true").users) == 4


def test_a_tiny_log_is_called_thin_and_an_unused_table_is_named():
    model = learn(actions=ACTIONS, visits=LOG, shown=LOG, engaged=LOG[:1])
    assert kinds(model) == {"thin_rates"}
    assert model.edges is None
    assert model.users["reach"].null_count == 3
    assert "--actions is not used" in model.summary["warnings"][0]


@pytest.mark.skipif(not SHARED.is_dir(), reason="the log of KuaiRand is not here")
def test_a_real_log_beats_plain_shrinkage_in_the_next_week(tmp_path):
    history = SHARED / "histories" / "kuairand"
    shown, engaged = history / "shown.parquet", history / "engaged.parquet"
    learn(visits=shown, shown=shown, engaged=engaged, out=tmp_path)
    judge = [sys.executable, SHARED / "tools" / "judge_rates.py", history]
    plain, ours = (
        json.loads(subprocess.check_output(judge + u)) for u in ([], [tmp_path / "users"])
    )
    assert ours["top_tenth_lift"] >= 4.7
    assert ours["top_tenth_lift_foretold"] == pytest.approx(ours["top_tenth_lift"], rel=0.1)
    for loss in ("log_loss_over_constant", "visit_log_loss_over_constant"):
        assert ours[loss] <= plain[loss]
