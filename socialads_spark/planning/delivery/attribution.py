"""Counting only on the responses that come within an ad's attribution window."""

from collections.abc import Sequence
from dataclasses import replace

from socialads_spark.campaign.day import Day
from socialads_spark.diffusion.graph import median
from socialads_spark.network.graphs import AdGraph
from socialads_spark.planning.delivery.serving import MOMENTS

NEARLY_ALL = 0.98  # of the responses; the usual delay is not known well enough to tell the rest


def within_attribution(day: Day, beliefs: Sequence[AdGraph]) -> list[AdGraph]:
    """Scale each ad's appeal by the share of the responses to this wave that will be billed."""
    clock, moved, alike = day.clock, list(beliefs), dict[object, AdGraph]()
    assert clock
    for ad in day.running:
        belief, end = beliefs[ad], day.ads[ad].terms.end
        shown_at = clock.now + (min(clock.end, end) - clock.now) * MOMENTS
        waits = end + clock.attribution - shown_at
        share = float(day.priors.share_due(waits, median(belief.delays)).mean())
        if share < NEARLY_ALL and not day.ads[ad].by_impression:
            view = belief.view._replace(appeals=share * belief.view.appeals)
            cut = replace(belief, view=view, pending_chances=share * belief.pending_chances)
            moved[ad] = alike.setdefault((belief, share), cut)
    return moved
