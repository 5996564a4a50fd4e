"""Rate: what each user would bring each ad, by sweeps or, where cascades meet, by RR sets.

Seeds chosen on a sample look better there than they are, and on average the sample's best looks
better than the true best. So the gap between a sample and an independent simulation of the same
seeds measures what its noise can have cost. A sample grows until that gap is small.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from socialads_spark.machine import size_text
from socialads_spark.network.graphs import AdGraph
from socialads_spark.planning.candidates import rate_by_sweeps
from socialads_spark.planning.check import Estimate
from socialads_spark.planning.sampler import Sampler, Sizes
from socialads_spark.planning.wave import Wave
from socialads_spark.selection.bound import earned, sampling_margin
from socialads_spark.selection.draft import is_far_short
from socialads_spark.selection.plan import Plan
from socialads_spark.selection.ratings import Rating

# How far a sample may be off, and how wide the margin of its bound may be, in precisions. Checks
# mend the larger gap, for a few more seeds.
OFF, OFF_IF_CORRECTED = 4, 25
MARGIN_PASSES, MARGIN_MEMBERS = 64, 80_000_000  # the most that is sampled for a bound: seconds


class Rater:
    """Rates ads, and again more finely where a check calls for that."""

    def __init__(self, wave: Wave) -> None:
        self._wave, self._sampler = wave, Sampler(wave)
        self._swept: dict[int, Rating] = {}
        self._tried: set[int] = set()  # the ads for which a sample was drawn, or ruled out
        self.sampled: set[int] = set()

    def by_sweeps(self, ads: Sequence[int]) -> dict[int, Rating]:
        if ads:
            with self._wave.progress.stage("sweep"):
                self._swept = rate_by_sweeps(self._wave, ads)
        return self._swept

    def by_sets(self, ads: Sequence[int], are_required: bool = False) -> dict[int, Rating]:
        """Rate these ads on a first sample. Unless required, none is drawn that would be poor."""
        ads = [ad for ad in ads if ad not in self._tried]
        self._tried.update(ads)
        return self._on_samples(self._sampler.first_sizes(ads, are_required), ads) if ads else {}

    def by_more_sets(
        self, plan: Plan, estimates: Mapping[int, Estimate], are_corrected: bool
    ) -> dict[int, Rating]:
        """Grow the samples that a first check found too far off, and rate their ads again."""
        wave, sampler, sampled = self._wave, self._sampler, sorted(self.sampled)
        short = {ad for ad in estimates if is_far_short(plan, ad)}
        factors: dict[AdGraph, float] = {}
        for ad in sampled:
            known, graph = estimates[ad], wave.beliefs[ad]
            off = OFF_IF_CORRECTED if are_corrected and ad not in short else OFF
            # No sample need tell a fraction of one user, or more than the beliefs do.
            least = max(0.25 / max(known.pick.rated, 0.25), graph.deviation)
            ratio = known.overrating / max(min(off * wave.policy.precision, 0.5), least)
            if known.checks == 1 and ratio > 1:
                factors[graph] = max(factors.get(graph, 1), min(max(1.5 * ratio, 2), 8))
        are_off = set(factors)
        if short and len(sampled) == len(estimates) and (factor := self._for_margin(plan)) >= 1.5:
            factors = {graph: max(factors.get(graph, 1), factor) for graph in sampler.samples}
        drawn = {graph: sampler.samples[graph].drawn for graph in factors}
        sizes = sampler.affordable({graph: factors[graph] * drawn[graph] for graph in factors})
        sizes = {graph: size for graph, size in sizes.items() if size >= 1.2 * drawn[graph]}
        if are_off - sizes.keys():
            wave.progress.warn(
                f"The sample stopped at the limit of --memory ({size_text(wave.policy.memory)}), "
                "where simulation does not yet bear it out. More memory may give a better "
                "allocation; the reported figures hold regardless."
            )
        return self._on_samples(sizes, sampled)

    def _for_margin(self, plan: Plan) -> float:
        """Return the growth that would narrow the bound's margin where ads are short."""
        wave, sampler = self._wave, self._sampler
        if (revenue := earned(plan, wave.aims.cpe * wave.aims.targets)) <= 0:
            return 1.0
        needed = sampling_margin(plan, revenue) / (OFF * wave.policy.precision * revenue)
        drawn = {graph: sample.drawn for graph, sample in sampler.samples.items()}
        members = sum(sets * (sampler.costs[graph].members + 4) for graph, sets in drawn.items())
        passes = max(drawn.values()) / wave.campaign.users
        return min(needed**2, MARGIN_MEMBERS / members, MARGIN_PASSES / passes)

    def _on_samples(self, sizes: Sizes, ads: Sequence[int]) -> dict[int, Rating]:
        """Grow samples to these sizes, and rate those of the ads that they serve."""
        if not (ads := [ad for ad in ads if self._wave.beliefs[ad] in sizes]):
            return {}
        self.sampled.update(ads)
        with self._wave.progress.stage("sample"):
            self._sampler.grow_to(sizes)
            return dict(zip(ads, self._wave.engine.threads.map(self._on_sample, ads), strict=True))

    def _on_sample(self, ad: int) -> Rating:
        belief, users = self._wave.beliefs[ad], self._wave.campaign.users
        sample, unreached = self._sampler.samples[belief], None
        if len(belief.pending):
            unreached = 1 - np.bincount(belief.pending, belief.pending_chances, users)[sample.users]
        ctr, audience = self._wave.ctr(ad, sample.users), float(users)
        if ctr.min() < 1:
            covered = np.sum(sample.weights() * (1 - sample.products(1 - ctr)))
            audience = sample.unit * float(np.sum(sample.alone * ctr) + covered)
        resolution, risks = sample.unit * sample.large_weight * float(ctr.mean()), None
        if (swept := self._swept.get(ad)) and swept.risks:
            shares = np.ones((users, 3), np.float32)  # whom the sweeps left out is all risk
            shares[swept.users] = swept.risks.shares
            risks = swept.risks._replace(shares=shares[sample.users])
        means = np.zeros(len(ctr), np.float32)
        return Rating(sample.users, audience, means, risks, sample, ctr, unreached, resolution)
