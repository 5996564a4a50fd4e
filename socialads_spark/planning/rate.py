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
from socialads_spark.planning.estimates import Estimate
from socialads_spark.planning.losses import loss_of
from socialads_spark.planning.sampler import Sampler, Sizes
from socialads_spark.planning.select import MANY_SEEDS
from socialads_spark.planning.wave import Wave
from socialads_spark.selection.bound import earned, sampling_margin
from socialads_spark.selection.draft import is_far_short
from socialads_spark.selection.plan import Plan
from socialads_spark.selection.ratings import Rating

# How far a sample may be off, in precisions. Checks mend the larger gap, for a few more seeds.
OFF, OFF_IF_CORRECTED = 4, 25
MARGIN = 4  # precisions; a bound whose margin is wider is worth more sets
MARGIN_PASSES, MARGIN_MEMBERS = 64, 80_000_000  # the most that is sampled for its sake: seconds


class Rater:
    """Rates the live ads, and again more finely where a check calls for that."""

    def __init__(self, wave: Wave, is_corrected: bool) -> None:
        """`is_corrected` says whether checks mend the ratings, as those of sweeps need."""
        self._wave, self._sampler, self._is_corrected = wave, Sampler(wave), is_corrected
        self._swept: dict[int, Rating] = {}
        self._tried: set[int] = set()  # the ads for which a sample was drawn, or ruled out

    def first_ratings(self) -> dict[int, Rating]:
        wave, aims = self._wave, self._wave.aims
        ads, are_required = (
            loss_of(wave.policy).sampled_first(wave) if self._is_corrected else (aims.live, True)
        )
        if are_required:
            return self._sampled(self._sampler.first_sizes(ads, are_required), ads)
        sampled = self._try_samples(ads)
        if others := [ad for ad in aims.live if ad not in sampled]:
            with wave.progress.stage("sweep"):
                self._swept = rate_by_sweeps(wave, others)
        return dict(sorted((self._swept | sampled).items()))

    def finer_ratings(self, plan: Plan, estimates: Mapping[int, Estimate]) -> dict[int, Rating]:
        """Return new ratings for the ads whose picks would gain by them."""
        wave, short = self._wave, [ad for ad in estimates if is_far_short(plan, ad)]
        rough = loss_of(wave.policy).too_rough(
            wave, {ad: estimates[ad] for ad in self._swept}, short
        )
        if (
            self._swept
            and plan.attention.seeds < MANY_SEEDS
            and (ratings := self._try_samples(rough))
        ):
            return ratings
        return {} if loss_of(wave.policy).rates_risks else self._grown(plan, estimates, short)

    def _try_samples(self, ads: Sequence[int]) -> dict[int, Rating]:
        ads = [ad for ad in ads if ad not in self._tried]
        self._tried.update(ads)
        sizes = self._sampler.first_sizes(ads, are_required=False) if ads else {}
        return self._sampled(sizes, [ad for ad in ads if self._wave.beliefs[ad] in sizes])

    def _grown(
        self, plan: Plan, estimates: Mapping[int, Estimate], short: Sequence[int]
    ) -> dict[int, Rating]:
        wave, sampler, precision = self._wave, self._sampler, self._wave.policy.precision
        sampled = [ad for ad in estimates if plan.coverages[ad].rating.sample.drawn]
        factors: dict[AdGraph, float] = {}
        for ad in sampled:
            known, graph = estimates[ad], wave.beliefs[ad]
            allowed = precision * (
                OFF_IF_CORRECTED if self._is_corrected and ad not in short else OFF
            )
            # No sample need tell a fraction of one user, or more than the beliefs do.
            allowed = max(min(allowed, 0.5), 0.25 / max(known.pick.rated, 0.25), graph.doubt)
            ratio = known.overrating(wave.aims.coming[ad]) / allowed
            if known.checks == 1 and ratio > 1:
                factors[graph] = max(factors.get(graph, 1), min(max(1.5 * ratio, 2), 8))
        is_off = set(factors)
        is_bounded = short and len(sampled) == len(estimates)
        if is_bounded and (factor := self._for_margin(plan)) >= 1.5:
            factors = {graph: max(factors.get(graph, 1), factor) for graph in sampler.samples}
        drawn = {graph: sampler.samples[graph].drawn for graph in factors}
        sizes = sampler.affordable({graph: factors[graph] * drawn[graph] for graph in factors})
        sizes = {graph: size for graph, size in sizes.items() if size >= 1.2 * drawn[graph]}
        if is_off - sizes.keys():
            wave.progress.warn(
                f"The sample stopped at the limit of --memory ({size_text(sampler.memory)}), "
                "where simulation does not yet bear it out. More memory may give a better "
                "allocation; the reported figures hold regardless."
            )
        return self._sampled(sizes, [ad for ad in sampled if wave.beliefs[ad] in sizes])

    def _for_margin(self, plan: Plan) -> float:
        """Return the growth that would narrow the bound's margin where ads are short."""
        wave, sampler = self._wave, self._sampler
        if (revenue := earned(plan, wave.aims.cpe * wave.aims.targets)) <= 0:
            return 1.0
        needed = sampling_margin(plan, revenue) / (MARGIN * wave.policy.precision * revenue)
        drawn = {graph: sample.drawn for graph, sample in sampler.samples.items()}
        members = sum(sets * (sampler.costs[graph].members + 4) for graph, sets in drawn.items())
        passes = max(drawn.values()) / wave.campaign.users
        return min(needed**2, MARGIN_MEMBERS / members, MARGIN_PASSES / passes)

    def _sampled(self, sizes: Sizes, ads: Sequence[int]) -> dict[int, Rating]:
        if not ads:
            return {}
        with self._wave.progress.stage("sample"):
            self._sampler.grow_to(sizes)
            return dict(zip(ads, self._wave.engine.threads.map(self._on_sample, ads), strict=True))

    def _on_sample(self, ad: int) -> Rating:
        belief, users = self._wave.beliefs[ad], self._wave.campaign.users
        sample, unreached = self._sampler.samples[belief], None
        if len(belief.pending):
            unreached = (1 - np.bincount(belief.pending, belief.pending_chances, users))[
                sample.users
            ]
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
