"""What the public functions return. Executors import this too, so it imports the rest late."""

import functools
import os
from typing import TYPE_CHECKING, Any

from socialads_spark.errors import InputError

if TYPE_CHECKING:
    import pyarrow as pa

    from socialads_spark.engines.base import Engine
    from socialads_spark.lake.results import RunTables
    from socialads_spark.play.results import Results
    from socialads_spark.reviewing.statements import Statements


class Result:
    """One run. Its tables are Spark DataFrames on Spark, else Arrow tables."""

    def __init__(self, tables: "RunTables", engine: "Engine") -> None:
        self._tables, self._engine = tables, engine

    @functools.cached_property
    def allocations(self) -> Any:
        if self._tables.is_pruned:
            raise InputError(f"Run {self.run['run_id']!r} has lost its pairs to `socialads prune`.")
        return self._engine.present(self._tables.allocations)

    @functools.cached_property
    def ad_results(self) -> Any:
        return self._engine.present(self._tables.ad_results)

    @property
    def run(self) -> dict[str, Any]:
        """The row of the `runs` table."""
        return self._tables.run

    def write(self, out: str | os.PathLike[str], run_id: str | None = None) -> str:
        """Publish the run as three Delta tables, in place of any with its id. Returns that id."""
        from socialads_spark.lake.publish import run_key
        from socialads_spark.lake.record import write_run

        run_id = self.run["run_id"] if run_id is None else run_id
        if not isinstance(run_id, str):
            raise InputError(f"run_id {run_id!r} is not text. Give a string.")
        run_key(run_id)
        write_run(self._engine.store(out), self._tables.with_run_id(run_id))
        return run_id

    def __repr__(self) -> str:
        text = "<Result {run_id!r}: {seeds:,} seeds, revenue {revenue:,.2f}, regret {regret:,.2f}>"
        return text.format(**self.run)

    def _repr_html_(self) -> str:
        from socialads_spark.report.page import notebook_html, render_page

        return notebook_html(render_page(self._tables))


class Model:
    """Learnt chances and rates, for `model=`. `summary` has the back-tests and the findings."""

    def __init__(
        self, tables: dict[str, "pa.Table"], summary: dict[str, Any], engine: "Engine"
    ) -> None:
        self._tables, self.summary, self._engine = tables, summary, engine

    @functools.cached_property
    def edges(self) -> Any:
        """`src`, `dst` and `p`: a Spark DataFrame on Spark, else an Arrow table; or None."""
        return self._present("edges")

    @functools.cached_property
    def users(self) -> Any:
        """`user_id`, `visit_rate`, `ctr_factor` and `reach`; None without logs of visits or ads."""
        return self._present("users")

    def _present(self, name: str) -> Any:
        return self._engine.present(self._tables[name]) if name in self._tables else None

    def write(self, out: str | os.PathLike[str]) -> None:
        """Publish its Delta tables, in place of an earlier model's."""
        from socialads_spark.lake.model import publish

        publish(self._engine.store(out), self._tables)

    def __repr__(self) -> str:
        sizes = " and ".join(f"{len(rows):,} {name}" for name, rows in sorted(self._tables.items()))
        kinds = ", ".join(finding["kind"] for finding in self.summary["findings"]) or "none"
        return f"<Model of {sizes}; findings: {kinds}>"

    def _repr_html_(self) -> str:
        from socialads_spark.report.model_page import render_model
        from socialads_spark.report.page import notebook_html

        return notebook_html(render_model(self.summary))


class Simulation(dict[str, Any]):
    """A played market, as `--json` prints it. In a notebook it displays as its page."""

    def __init__(self, results: "Results") -> None:
        super().__init__(results.summary())
        self._results = results

    def _repr_html_(self) -> str:
        from socialads_spark.report.page import notebook_html
        from socialads_spark.report.simulation import render_simulation

        return notebook_html(render_simulation(self._results))


class Review(dict[str, Any]):
    """A review, as `--json` prints it. In a notebook it displays as its page."""

    def __init__(self, statements: "Statements") -> None:
        super().__init__(ads=statements.ads, groups=statements.groups, warnings=statements.warnings)
        self._statements = statements

    def _repr_html_(self) -> str:
        from socialads_spark.report.page import notebook_html
        from socialads_spark.report.statements import render_statements

        return notebook_html(render_statements(self._statements))
