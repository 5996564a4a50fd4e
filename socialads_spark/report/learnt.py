"""What `learn` returns. Executors import it with the package, so it imports the rest late."""

import functools
import html
import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pyarrow as pa

    from socialads_spark.engines.base import Engine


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
        from socialads_spark.report.model import render_model

        page = html.escape(render_model(self.summary))
        return (
            '<iframe title="Learnt model" sandbox="allow-scripts allow-downloads" '
            f'width="100%" height="900" srcdoc="{page}"></iframe>'
        )
