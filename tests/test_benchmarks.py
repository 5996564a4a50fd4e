"""The benchmarks' own parts are right. Nothing here looks at a time."""

import numpy as np
import pytest

from benchmarks import headline, rivals
from benchmarks.market import write_day
from benchmarks.whole_job import run_job
from benchmarks.workloads import obtain
from socialads_spark import allocate
from tests.support.exact import random_edges, reach_chances


def test_the_baseline_sampler_draws_sets_of_the_exact_mean_size():
    edges = random_edges(np.random.default_rng(0), 6, 11)
    src, dst, p = np.array(edges).T
    sampler = rivals.CoinSampler((src.astype(int), dst.astype(int), p, 6))
    members = sampler.sample(np.tile(np.arange(6), 50_000))
    assert members / 50_000 == pytest.approx(reach_chances(6, edges).sum(), rel=0.005)


def test_a_generated_workload_runs_and_cynetdiff_agrees_with_its_regret(tmp_path):
    workload = obtain("tiny", tmp_path / "a", seed=0)
    assert workload.ads == obtain("tiny", tmp_path / "b", seed=0).ads
    job = run_job(workload, tmp_path)
    regret = rivals.regret_by_cynetdiff(workload, job.allocations)
    assert regret == pytest.approx(job.run["regret"] / job.run["budget"], abs=0.01)
    assert job.megabytes > 50


def test_the_headline_plays_both_planners_in_two_different_worlds(monkeypatch):
    for name, size in {"USERS": 1_000, "FOLLOWS": 3_000, "ADS": 2}.items():
        monkeypatch.setattr(headline, name, size)
    own, rough = (headline.play("Attention sold out", world, 0, 1) for world in headline.WORLDS)
    assert own.shape == rough.shape == (2, len(headline.FIGURES), 1)
    assert not np.any(own == rough)
    for billed, miss, _ in (*own, *rough):
        assert 0 < billed <= 100
        assert miss >= 100 - billed - 1e-9


def test_a_difference_has_students_range():
    ours, theirs = np.array([11.0, 23.0, 35.0]), np.array([10.0, 20.0, 30.0])
    assert headline.compared(ours, theirs) == "23.0 / 20.0 (+3.0 ± 3.4)"  # 2.92 x 2 / √3


def test_a_made_up_day_is_planned_from_its_config(tmp_path):
    write_day(tmp_path, users=2_000, live=4, seed=0)
    run = allocate(config=tmp_path / "day.toml").run
    assert run["spent"] > 0
    assert 0 < run["forecast_billing"] <= run["budget"]
    assert run["seeds"] > 0
