"""Seeded workloads, as folders of `edges/`, `ads.parquet`, and optionally `clicks.parquet`
and `limits.json`."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

CHUNK_EDGES = 10_000_000


@dataclass(frozen=True)
class Recipe:
    edges: int
    ads: int
    engagements: tuple[int, int]
    mean_p: float | None = None  # else `strength` / the in-degree
    strength: float = 1.0
    least_p: float | None = None  # spreads the chances evenly from here to 1
    topics: int = 0
    max_seeds: int | None = None
    is_feed: bool = False  # click rates of 1% to 3%, and three ads a user
    is_shared: bool = False  # one graph for all ads


_ONE_QUIET_GRAPH = {"strength": 0.3, "is_shared": True}
RECIPES = {
    "tiny": Recipe(60, 2, (2, 3)),
    "reachable": Recipe(500_000, 10, (2_000, 8_000)),
    "viral": Recipe(500_000, 5, (1_000, 8_000), mean_p=0.04, max_seeds=2_000),
    "near-certain": Recipe(150_000, 2, (200, 500), least_p=0.6),
    "many-ads": Recipe(500_000, 100, (100, 600)),
    "powerlaw-2m": Recipe(2_000_000, 5, (2_000, 10_000)),
    "powerlaw-20m": Recipe(20_000_000, 5, (20_000, 100_000)),
    "feed-2m": Recipe(2_000_000, 10, (400, 2_000), is_feed=True, **_ONE_QUIET_GRAPH),
    "feed-20m": Recipe(20_000_000, 10, (4_000, 20_000), is_feed=True, **_ONE_QUIET_GRAPH),
    "long-tail-2m": Recipe(2_000_000, 1_000, (20, 60), **_ONE_QUIET_GRAPH),
    "topics-2m": Recipe(2_000_000, 100, (200, 1_000), strength=0.6, topics=10, is_shared=True),
    "shared-100m": Recipe(100_000_000, 3, (20_000, 100_000), **_ONE_QUIET_GRAPH),
    "shared-1b": Recipe(1_000_000_000, 100, (20_000, 100_000), **_ONE_QUIET_GRAPH),
}


@dataclass(frozen=True)
class Workload:
    folder: Path

    @property
    def limits(self) -> dict[str, int | None]:
        file = self.folder / "limits.json"
        return json.loads(file.read_text()) if file.exists() else {}

    @property
    def ads(self) -> pa.Table:
        return pq.read_table(self.folder / "ads.parquet")

    def settings(self) -> dict[str, object]:
        """The keywords of `allocate`."""
        tables = {"edges": self.folder / "edges", "ads": self.folder / "ads.parquet"}
        if (self.folder / "clicks.parquet").exists():
            tables["clicks"] = self.folder / "clicks.parquet"
        return tables | {name: value for name, value in self.limits.items() if value is not None}

    def edges_of(self, ad_id: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        """src, dst and p, sorted by src, and the number of users."""
        rows = pq.read_table(self.folder / "edges" / f"ad_id={ad_id}").sort_by("src")
        src, dst, p = (rows[name].to_numpy() for name in ("src", "dst", "p"))
        return src, dst, p, int(max(src.max(), dst.max())) + 1

    def first_ads(self, count: int, folder: Path, **changes: object) -> "Workload":
        """The same, with fewer ads. `changes` are columns of the ads, or `max_seeds`."""
        limits = self.limits | {"max_seeds": changes.pop("max_seeds", self.limits.get("max_seeds"))}
        rows = [row | changes for row in self.ads.slice(0, count).to_pylist()]
        for row in rows:
            own = Path("edges", f"ad_id={row['ad_id']}")
            (folder / own).mkdir(parents=True)
            for file in (self.folder / own).iterdir():
                (folder / own / file.name).write_bytes(file.read_bytes())
        pq.write_table(pa.Table.from_pylist(rows), folder / "ads.parquet")
        (folder / "limits.json").write_text(json.dumps(limits))
        return Workload(folder)


def obtain(name: str, root: Path, seed: int) -> Workload:
    """The folder of that name under `root`, which is generated if it is not there."""
    if not (root / name / "ads.parquet").exists():
        _generate(RECIPES[name], root / name, np.random.default_rng(seed))
    return Workload(root / name)


def _generate(recipe: Recipe, folder: Path, rng: np.random.Generator) -> None:
    users = max(recipe.edges // (2 if recipe.least_p else 10), 12)
    labels = rng.permutation(users)  # so that ids say nothing of fame, as in real graphs
    span = (users + 10) ** 0.3 - 10**0.3

    def famous(count: int) -> np.ndarray:
        """The user of rank r is picked about as often as (r + 10) ** -0.7."""
        ranks = (10**0.3 + span * rng.random(count)) ** (1 / 0.3) - 10
        return ranks.astype(np.int64).clip(0, users - 1)

    def chances(ranks: np.ndarray) -> pa.Array:
        if recipe.least_p:
            return pa.array(rng.uniform(recipe.least_p, 1, len(ranks)), pa.float32())
        in_degrees = recipe.edges * 0.3 * (ranks + 10.5) ** -0.7 / span  # as expected
        mean = recipe.mean_p or recipe.strength / in_degrees
        p = rng.exponential(mean, (recipe.topics or 1, len(ranks))).clip(max=1).astype(np.float32)
        flat = pa.array(p.T.ravel())
        return pa.FixedSizeListArray.from_arrays(flat, recipe.topics) if recipe.topics else flat

    ad_ids = [f"ad{number:03}" for number in range(recipe.ads)]
    chunks = -(-recipe.edges // CHUNK_EDGES) if recipe.is_shared else 1
    for chunk in range(chunks):
        pairs = np.sort(famous(recipe.edges // chunks) << 32 | famous(recipe.edges // chunks))
        pairs = pairs[(np.diff(pairs, prepend=-1) > 0) & (pairs >> 32 != pairs & 0xFFFFFFFF)]
        src, dst = pairs >> 32, pairs & 0xFFFFFFFF
        for name in [""] if recipe.is_shared else [f"ad_id={ad_id}" for ad_id in ad_ids]:
            (folder / "edges" / name).mkdir(parents=True, exist_ok=True)
            rows = pa.table({"src": labels[src], "dst": labels[dst], "p": chances(dst)})
            pq.write_table(rows, folder / "edges" / name / f"part-{chunk}.parquet")
    limits = {"attention": 3 if recipe.is_feed else 1, "max_seeds": recipe.max_seeds}
    (folder / "limits.json").write_text(json.dumps(limits))
    cpe = rng.uniform(2, 6, recipe.ads)
    ads = {
        "ad_id": ad_ids,
        "budget": cpe * rng.uniform(*recipe.engagements, recipe.ads),
        "cpe": cpe,
    }
    if recipe.is_feed:
        ads["ctr"] = rng.uniform(0.01, 0.03, recipe.ads)
    if recipe.topics:
        ads["topics"] = rng.dirichlet(np.full(recipe.topics, 0.3), recipe.ads).tolist()
    pq.write_table(pa.table(ads), folder / "ads.parquet")
