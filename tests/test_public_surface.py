"""What users' programs and editors rely on."""

import ast
import doctest
import inspect
import subprocess
import sys

import pytest

import socialads_spark
from socialads_spark import InputError, allocate, api, evaluate, read_run
from tests.support.command import socialads
from tests.support.doc_examples import ROOT
from tests.support.stars import BEST, pairs, run


def test_the_examples_in_the_docstrings_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = doctest.testmod(api)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("function", [allocate, evaluate])
def test_a_notebook_sees_each_keyword_and_its_meaning(function):
    assert inspect.signature(function).parameters["max_seeds"].annotation == int | None
    assert "max_seeds: Most (user, ad) pairs" in function.__doc__


@pytest.mark.slow
def test_a_type_checker_finds_wrong_keywords_and_tables(tmp_path):
    program = """from pathlib import Path
from socialads_spark import allocate, evaluate
allocate("edges", Path("ads"), memory="2g", columns={"src": "a"}, out="lake")
allocate("edges", "ads", max_seed=1)
allocate("edges", "ads", algorithm="best")
allocate(1, "ads")
evaluate("edges", "ads", "seeds", out="lake")"""
    (tmp_path / "program.py").write_text(program)
    command = [sys.executable, "-m", "mypy", tmp_path / "program.py"]
    lines = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.splitlines()
    assert {line.split(":")[1] for line in lines if ": error:" in line} == {"4", "5", "6", "7"}


def test_our_jobs_and_notebooks_use_public_names_only():
    used = {
        f"{node.module}.{name.name}"
        for file in [*ROOT.glob("jobs/**/*.py"), *ROOT.glob("notebooks/*.py")]
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("socialads_spark")
        for name in node.names
    }
    assert used and used <= {f"socialads_spark.{name}" for name in socialads_spark.__all__}


def test_a_stored_run_reads_as_a_result(tmp_path):
    written = run(out=tmp_path, run_id="monday")
    run(out=tmp_path, run_id="tuesday", max_seeds=1)
    stored = read_run(tmp_path, "monday")
    assert (pairs(stored.allocations), stored.run) == (BEST, written.run)
    assert read_run(tmp_path).run["run_id"] == "tuesday"
    with pytest.raises(InputError, match="no run 'sunday'"):
        read_run(tmp_path, "sunday")


def test_the_version_is_printed_and_switches_show_no_type():
    assert socialads("--version").out == f"socialads {socialads_spark.__version__}\n"
    shown = socialads("allocate", "--help").out + socialads("--help").out
    assert "--json" in shown and "bool" not in shown
