"""Posts differ in appeal: the median post's chances come back, and so does how much they differ."""

import html
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from rich.console import Console

from socialads_spark import learn
from socialads_spark.learning.fit.appeal import DEVIATIONS, ItemEvidence, fit_appeal
from socialads_spark.learning.judge.findings import findings
from socialads_spark.report.model import print_model
from tests.support.command import socialads
from tests.support.logs import START, action_table, by_edge, edge_table, kinds, play, random_graph

POSTS = 4_000
SPREADS = {
    "none": lambda rng: np.ones(POSTS),
    "log-normal": lambda rng: rng.lognormal(0, 0.7, POSTS),
    "heavy tails": lambda rng: np.exp(rng.laplace(0, 0.4, POSTS)),
    "bounded": lambda rng: np.exp(rng.uniform(-1, 1, POSTS)),
}


def drawn_chances(rng, users=1_000) -> dict:
    """The median post dies out, and one that is three times as catching goes viral."""
    sway, openness = rng.uniform(0.3, 1.7, (2, users))
    edges = random_graph(rng, users, 8 * users)
    return {(a, b): sway[a] * openness[b] * rng.uniform(0.01, 0.07) for a, b in edges}


@pytest.mark.parametrize("spread", SPREADS)
def test_the_median_posts_chances_and_the_deviation_are_recovered(spread):
    rng = np.random.default_rng(0)
    chances, appeals = drawn_chances(rng), SPREADS[spread](rng)
    rows = play(rng, chances, range(POSTS), appeals=appeals)
    model = learn(edge_table(chances), action_table(rows))
    assert model.summary["mean_p"] == pytest.approx(np.mean([*chances.values()]), rel=0.1)
    assert model.summary["appeal_deviation"] == pytest.approx(np.log(appeals).std(), abs=0.15)
    stored = json.loads(model.edges.schema.field("p").metadata[b"socialads.model"])
    assert stored["appeal_deviation"] == model.summary["appeal_deviation"]
    test = model.summary["backtest"]
    assert 0.9 < test["sizes"]["inside"] < 0.99
    assert 0.8 < test["sizes"]["inside_of_largest"] < 0.99
    assert sum(point["items"] for point in test["sizes"]["points"]) == test["items"]
    assert not kinds(model) & {"appeal", "narrow", "reach", "weak"}


def test_what_sets_topics_apart_is_not_taken_for_appeal():
    rng, truth, rows = np.random.default_rng(1), [], []
    chances = drawn_chances(rng)
    for number, (topic, strength) in enumerate({"dull": 0.5, "keen": 1.8}.items()):
        on_topic = {edge: strength * p for edge, p in chances.items()}
        posts, appeals = range(number * POSTS, (number + 1) * POSTS), rng.lognormal(0, 0.4, POSTS)
        rows += [(*row, topic) for row in play(rng, on_topic, posts, appeals=appeals)]
        truth.append(np.mean([*on_topic.values()]))
    model = learn(edge_table(chances), action_table(rows))
    assert np.mean([*by_edge(model.edges).values()], axis=0) == pytest.approx(truth, rel=0.1)
    assert model.summary["appeal_deviation"] == pytest.approx(0.4, abs=0.08)  # 0.75 over both


def test_a_small_log_gives_a_wide_range_and_says_so():
    rng = np.random.default_rng(2)
    chances = drawn_chances(rng, users=100)
    rows = play(rng, chances, range(60), appeals=rng.lognormal(0, 0.5, 60))
    summary = learn(edge_table(chances), action_table(rows)).summary
    low, high = summary["appeal_deviation_range"]
    assert low < 0.5 < high
    (text,) = (finding["text"] for finding in summary["findings"] if finding["kind"] == "appeal")
    assert f"from {low:.2f} to {high:.2f}" in text


def test_a_range_that_later_posts_escape_is_called_narrow():
    rng = np.random.default_rng(3)
    chances = drawn_chances(rng, users=300)
    rows = play(rng, chances, range(POSTS), days=(0, 90))
    rows += play(rng, chances, range(-300, 0), days=(90, 100), appeals=[3] * 300)
    model = learn(edge_table(chances), action_table(rows))
    sizes = model.summary["backtest"]["sizes"]
    assert sizes["above"] > 0.2 > 0.02 > sizes["below"]
    assert "narrow" in kinds(model)
    assert 'id="sizes"' in html.unescape(model._repr_html_())


@pytest.mark.parametrize(("items", "is_narrow"), [(4, False), (400, True)])
def test_a_quarter_outside_the_range_is_called_narrow_only_among_many_posts(items, is_narrow):
    summary = learn(edge_table([(0, 1)]), action_table([(0, 0, START), (1, 0, START + 9)])).summary
    sizes = {"inside": 0.75, "above": 0.25, "below": 0.0, "inside_if_right": 0.985}
    summary["backtest"] |= {"items": items, "sizes": sizes}
    assert ("narrow" in {finding["kind"] for finding in findings(summary)}) == is_narrow


def test_the_marginal_likelihood_is_that_of_a_fine_grid():
    responses, exposure = np.array([[0, 0, 1, 3, 9, 400], [0.5, 6, 0.1, 2, 30, 90]], np.float32)
    background = np.array([0, 0, 2, 0.5, 0, 0.1], np.float32)
    evidence = ItemEvidence(responses, background, exposure, 0 * exposure, 1 + 0 * exposure)
    fitted = fit_appeal(evidence, 0.0, 1e9, 0 * DEVIATIONS)
    x = np.linspace(-12, 8, 40_001)[:, None]
    heights = responses * np.log(np.exp(x) + background) - exposure * np.exp(x)

    def masses(deviation):
        return np.exp(heights - heights.max(axis=0) - (x / deviation) ** 2 / 2) / deviation

    exact = np.array([np.log(masses(value).sum(axis=0)).sum() for value in DEVIATIONS[6:20]])
    assert np.diff(fitted.likelihood[6:20]) == pytest.approx(np.diff(exact), abs=0.02)
    means = (masses(fitted.deviation) * np.exp(x)).sum(axis=0) / masses(fitted.deviation).sum(
        axis=0
    )
    assert fitted.mean == pytest.approx(means, rel=0.01)


def test_a_model_from_before_appeal_is_still_reported(tmp_path):
    out = shutil.copytree(Path(__file__).parents[1] / "data/model-1", tmp_path / "model")
    report = socialads("report", f"--out={out}", f"--html={tmp_path}/page.html", "--json")
    assert "appeal_deviation" not in report.json["model"]
    print_model(report.json["model"], Console(file=(printed := io.StringIO()), width=100))
    assert "Weighted cascade" in printed.getvalue()
    page = (tmp_path / "page.html").read_text("utf-8")
    assert 'id="calibration"' in page and 'id="sizes"' not in page
