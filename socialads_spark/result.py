"""What `allocate`, `evaluate`, `simulate` and `review` return."""

import functools
import os
from typing import TYPE_CHECKING, Any

from socialads_spark.errors import InputError

if TYPE_CHECKING:
    from socialads_spark.engines.base import Engine
    from socialads_spark.lake.results import RunTables
    from socialads_spark.play.standings import Standings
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

        if run_id is None:
            run_id = self.run["run_id"]
        elif not isinstance(run_id, str):
            raise InputError(f"run_id {run_id!r} is not text. Give a string.")
        run_key(run_id)
        write_run(self._engine.store(out), self._tables.with_run_id(run_id))
        return run_id

    def __repr__(self) -> str:
        run = self.run
        return (
            f"<Result {run['run_id']!r}: {run['seeds']:,} seeds, revenue {run['revenue']:,.2f}, "
            f"regret {run['regret']:,.2f}>"
        )

    def _repr_html_(self) -> str:
        from socialads_spark.report.page import notebook_html, render_page

        return notebook_html(render_page(self._tables))


class Simulation(dict[str, Any]):
    """The `budget` and the `planners` of a played market, as `--json` prints them.

    In a notebook it displays as its page.
    """

    def __init__(self, standings: "Standings") -> None:
        super().__init__(standings.summary())
        self._standings = standings

    def _repr_html_(self) -> str:
        from socialads_spark.report.page import notebook_html
        from socialads_spark.report.standings import render_standings

        return notebook_html(render_standings(self._standings))


class Review(dict[str, Any]):
    """The `ads` and the `groups` of a review, as `--json` prints them.

    In a notebook it displays as its page.
    """

    def __init__(self, statements: "Statements") -> None:
        super().__init__(
            ads=statements.ads, groups=statements.groups, warnings=list(statements.warnings)
        )
        self._statements = statements

    def _repr_html_(self) -> str:
        from socialads_spark.report.page import notebook_html
        from socialads_spark.report.statements import render_statements

        return notebook_html(render_statements(self._statements))
