import re
import shlex
from pathlib import Path

import pytest

from tests.support.command import socialads, stored
from tests.support.doc_examples import ROOT, fenced_blocks


@pytest.mark.slow
def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, *commands = fenced_blocks("README.md", "bash")  # the first block is what runs this test
    first, last = re.findall(r"`(socialads \w+ --.*?)`", (ROOT / "README.md").read_text("utf-8"))
    for line in [first, *"".join(commands).replace("\\\n", "").splitlines(), last]:
        finished = socialads(*shlex.split(line.removeprefix("socialads ")))
        assert finished.code == 0, finished.err
    exec(*fenced_blocks("README.md", "python"), {})
    assert {"at-once"} < set(stored("lake", "runs")["run_id"].to_pylist())
    assert set(stored("market")["run_id"].to_pylist()) == {"2026-04-07"}
    assert "running-shoes" in Path("today.html").read_text(encoding="utf-8")
    assert "socialads attention=3" in Path("trial.html").read_text(encoding="utf-8")

    names = ("ads", "audiences", "shown", "engaged")
    config = [f"{name} = 'lake/inputs/market_{name}.parquet'" for name in names]
    Path("market.toml").write_text(
        "\n".join([*config, "model = 'model'", "plays = 1", "attention_window = '1d'"])
    )
    exec(*fenced_blocks("docs/simulate.md", "python"), example := {})
    assert example["played"]["planners"][2]["impressions"] > 100


def test_links_between_pages_lead_somewhere():
    links = [
        (page, target)
        for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert links
    assert [link for link in links if not (link[0].parent / link[1]).exists()] == []
