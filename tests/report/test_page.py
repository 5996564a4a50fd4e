import re
import resource
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from socialads_spark import InputError, allocate, read_run
from socialads_spark.report.page import render_page, write_page
from socialads_spark.report.seeds import gain_curves
from tests.support.campaigns import campaign, log, star
from tests.support.fabricated import fabricated_ad, fabricated_run

ROOT = Path(__file__).parents[2]


def test_gain_curves_follow_rank_whatever_the_row_order():
    gains = {"b": [1, 5, 2], "none": [], "a": [7], "last": []}
    run = fabricated_run([fabricated_ad(ad_id, gains=gains[ad_id]) for ad_id in gains])
    curves = gain_curves(run.allocations.take([2, 3, 0, 1]), run.ad_results)
    assert curves == [([0, 1, 2, 3], [0, 1, 6, 8]), ([0], [0]), ([0, 1], [0, 7]), ([0], [0])]


def test_a_million_seeds_keep_their_curve_and_add_little_to_the_page():
    gains = 1 / np.arange(1, 1_000_001)
    large = fabricated_run([fabricated_ad("ad", gains=gains)])
    (curve,) = gain_curves(large.allocations, large.ad_results)

    assert np.abs(np.interp(np.arange(1, 1_000_001), *curve) - gains.cumsum()).max() < 0.05
    assert curve[1][-1] == pytest.approx(gains.sum())
    small = fabricated_run([fabricated_ad("ad")])
    assert len(render_page(large)) - len(render_page(small)) < 10_000


def test_a_run_without_a_bound_claims_no_share():
    run = fabricated_run([fabricated_ad("ad")], upper_bound=None, proven_share=None)
    assert "No share of the best possible is proven." in render_page(run)


def test_no_user_is_named_on_a_page_or_in_what_is_stored(tmp_path, caplog):
    users = [f"u{n}@example.com" for n in range(6)]
    edges = {"src": users[:3], "dst": users[3:], "p": [0.5] * 3}
    rows = [{"ad_id": "a", "user_id": user} for user in (users[0], "jane@example.com")]
    where = {"engaged": "user_id <> 'o''brien@example.com' /* not u2@example.com */"}
    ads = [{"ad_id": "a", "budget": 4, "cpe": 1}]
    result = allocate(edges, ads, shown=rows, engaged=rows, where=where)
    assert result.run["seeds"] and "jane@example.com" in caplog.text
    assert "example.com" not in render_page(result._tables) + str(result.run)
    assert result.run["settings"]["where"]["engaged"].startswith("user_id <> ?")


def test_the_page_of_an_earlier_format_names_no_user_either():
    stored = read_run(ROOT / "tests/data/format-4", "wave-1")
    page = render_page(stored._tables)
    for user in ("987654321", "123456789"):
        assert user in str(stored.run) and user not in page


def test_a_page_that_cannot_be_written_whole_leaves_the_old_one(tmp_path):
    (page := tmp_path / "page.html").write_text("old")
    page.chmod(0o600)
    (link := tmp_path / "link.html").symlink_to(page)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 24, limits[1]))
    try:
        with pytest.raises(InputError, match="cannot write"):
            write_page("x" * (1 << 25), link, {})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert page.read_text() == "old" and {*tmp_path.iterdir()} == {page, link}
    write_page("new", link, {})
    assert (page.read_text(), page.stat().st_mode & 0o777) == ("new", 0o600)


def test_the_page_renders_from_a_zip_without_pandas(tmp_path):
    archive = tmp_path / "package.zip"
    with zipfile.ZipFile(archive, "w") as package:
        for file in (ROOT / "socialads_spark").rglob("*"):
            if "__pycache__" not in file.parts:
                package.write(file, file.relative_to(ROOT))
    script = f"""
import sys

class NoPandas:
    def find_spec(name, path, target=None):
        if name == "pandas":
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, NoPandas)
sys.path[:0] = [{str(archive)!r}, {str(ROOT / "tests" / "support")!r}]
from fabricated import fabricated_ads, fabricated_run
from socialads_spark.report import page

assert "package.zip" in page.__file__
assert "campaign-001" in page.render_page(fabricated_run(fabricated_ads(2)))
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_a_wave_shows_what_is_spent_planned_and_left():
    tables = campaign(star(0, range(1, 30), p=0.0), [20.0])
    wave = allocate(*tables, waves_left=2, shown=log([1, 2, 3]), engaged=log([1, 2, 3]))
    pacing = render_page(wave._tables).partition('id="pacing"')[2].partition("</table>")[0]
    budget, spent, planned, left = map(float, re.findall(r'"number">([\d.]+)<', pacing))
    assert (budget, spent) == (20, 3)
    assert 0 < left < planned == pytest.approx(17 - left, abs=0.02)
