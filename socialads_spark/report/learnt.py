"""What `learn` returns. Executors import it with the package, so it imports the rest late."""

import functools
import html
import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pyarrow as pa

    from socialads_spark.engines.base import Engine


class Model:
    """Learnt chances. `summary` has the back-test, the findings and what was tuned."""

    def __init__(self, edges: "pa.Table", summary: dict[str, Any], engine: "Engine") -> None:
        self._edges, self.summary, self._engine = edges, summary, engine

    @functools.cached_property
    def edges(self) -> Any:
        """`src`, `dst` and `p`, for `allocate`: a Spark DataFrame on Spark, else an Arrow table."""
        return self._engine.present(self._edges)

    def write(self, out: str | os.PathLike[str]) -> None:
        """Publish the Delta table `edges`, in place of an earlier model's."""
        from socialads_spark.lake.model import publish

        publish(self._engine.store(out), {"edges": self._edges})

    def __repr__(self) -> str:
        kinds = ", ".join(finding["kind"] for finding in self.summary["findings"]) or "none"
        return f"<Model of {self.summary['edges']:,} edges; findings: {kinds}>"

    def _repr_html_(self) -> str:
        from socialads_spark.report.model import render_model

        page = html.escape(render_model(self.summary))
        return (
            '<iframe title="Learnt chances" sandbox="allow-scripts allow-downloads" '
            f'width="100%" height="900" srcdoc="{page}"></iframe>'
        )
