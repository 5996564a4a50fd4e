"""The wheel holds all that the commands need, with no checkout in reach."""

import os
import shutil
import subprocess
import sys
import venv
from functools import partial
from pathlib import Path

import pytest

from tests.support.doc_examples import ROOT
from tests.support.guide import follow_guide

pytestmark = pytest.mark.slow


def test_the_guide_runs_from_an_installed_wheel(tmp_path):
    target = tmp_path / "site"
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-compile"]
    subprocess.run([*pip, "--target", target, ROOT], check=True)
    # Compiling the kernels again would be most of the wait.
    for kernels in ROOT.glob("socialads_spark/jit/__pycache__/socialads-*"):
        shutil.copytree(kernels, target / kernels.relative_to(ROOT))

    def run(*command):
        environment = os.environ | {"PYTHONPATH": str(target)}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    found = run(sys.executable, "-c", "import socialads_spark; print(socialads_spark.__file__)")
    assert Path(found.strip()).is_relative_to(target)
    command = target / "bin" / "socialads"
    follow_guide(tmp_path, partial(run, command), partial(run, sys.executable, "-c"))
    assert "running-shoes" in (tmp_path / "today.html").read_text(encoding="utf-8")
    assert "running-shoes" in (tmp_path / "serve.csv").read_text(encoding="utf-8")


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="pandas 1.5.3 has no wheel for this Python")
def test_it_installs_and_runs_beside_a_clusters_old_libraries(tmp_path):
    venv.create(tmp_path, symlinks=True)
    python = tmp_path / "bin" / "python"
    pip = [sys.executable, "-m", "pip", "--python", python, "install", "--quiet", "--no-compile"]
    subprocess.run([*pip, "numpy==1.26.4", "pandas==1.5.3", "pyarrow==15.0.2"], check=True)
    subprocess.run([*pip, ROOT], check=True)
    program = """
import numpy, pandas, socialads_spark
edges = pandas.DataFrame({"src": [1, 1], "dst": [2, 3], "p": 1.0})
ads = pandas.DataFrame({"ad_id": ["shoes"], "budget": 3, "cpe": 1})
seeds = socialads_spark.allocate(edges, ads, max_seeds=1, out="lake").allocations.to_pandas()
print(numpy.__version__, pandas.__version__, *seeds.user_id)
"""
    printed = subprocess.check_output([python, "-c", program], cwd=tmp_path, text=True)
    assert printed.split() == ["1.26.4", "1.5.3", "1"]
