import subprocess
import sys

from tests.support.doc_examples import ROOT

BEYOND_EXECUTORS = (
    "pydantic",
    "deltalake",
    "duckdb",
    "jinja2",
    "plotly",
    "psutil",
    "rich",
    "typer",
)


def test_modules_with_tasks_load_where_there_is_only_numpy_pyarrow_and_numba():
    def has_tasks(text):
        return "def __call__" in text or ("engine.run(" in text and "partial(" in text)

    modules = [
        ".".join(file.relative_to(ROOT).with_suffix("").parts)
        for file in (ROOT / "socialads_spark").rglob("*.py")
        if has_tasks(file.read_text(encoding="utf-8"))
    ]
    assert "socialads_spark.network.slices" in modules
    program = f"import sys; sys.modules.update(dict.fromkeys({BEYOND_EXECUTORS}))\n"
    program += f"import {', '.join(modules)}"
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)
