"""What the programme's solution says of each ad: its bid, the later waves, and its limit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from socialads_spark.planning.market.choice import Chooser, Prices
from socialads_spark.planning.market.prices import CLOSE, Solution
from socialads_spark.planning.market.programme import Programme
from socialads_spark.planning.market.terms import Terms
from socialads_spark.status import BEHIND, Cause


class Outlook(NamedTuple):
    """Each has an item for each of the day's ads, in units of what it is billed for."""

    bids: np.ndarray  # shares of its price, in this wave
    today: np.ndarray  # what this wave is counted on for
    later: np.ndarray  # what the later waves could bring, if they had to
    allowed: np.ndarray  # the most that their daily budgets allow
    sacrifices: np.ndarray  # what it would win more if a shortage were shared
    causes: Sequence[Cause]  # of a shortfall, if there is one


def no_outlook(ads: int) -> Outlook:
    return Outlook._make((*np.zeros((5, ads)), [Cause.RISK] * ads))


def outlook_of(
    terms: Terms, programme: Programme, sample: Chooser, solution: Solution, shared: Solution
) -> Outlook:
    outlook, ads = no_outlook(len(terms.gaps)), terms.population.ads
    won, today = solution.won.sum(axis=0), solution.won[0]
    bids = (solution.prices.bids * (programme.waves > 0)).clip(max=1)
    audiences = _alone(programme, sample)
    # An ad that fills at a low bid could win more at a higher one, up to all of its audience.
    most = np.maximum(np.minimum(won / np.sqrt(bids.max(axis=0)), audiences), won)
    outlook.bids[ads], outlook.today[ads] = bids[0], today
    outlook.later[ads], outlook.allowed[ads] = most - today, programme.caps[1:].sum(axis=0)
    outlook.sacrifices[ads] = shared.won.sum(axis=0) - won
    no_floor = programme._replace(ads=programme.ads.copy(), floor=0.0)
    no_floor.ads["least_gain"] = 0
    unfloored = _alone(no_floor, sample) if programme.floor else audiences
    is_full = solution.planned >= (1 - CLOSE) * programme.pairs
    causes = list(outlook.causes)
    for k, ad in enumerate(ads):
        gap, waves = terms.gaps[ad], programme.waves[:, k]
        if terms.served[ad] < 1:
            causes[ad] = Cause.SERVING
        elif programme.caps[:, k].sum() <= min(won[k] * (1 + BEHIND), gap * (1 - CLOSE)) + 1e-9:
            causes[ad] = Cause.DAILY_BUDGET
        elif won[k] >= (1 - CLOSE) * gap:
            causes[ad] = Cause.APPEAL if waves[1:].any() else Cause.RISK
        elif outlook.sacrifices[ad] > BEHIND * gap:
            causes[ad] = Cause.GIVEN_UP
        else:
            limit = Cause.SEED_LIMIT if is_full[waves > 0].any() else Cause.ATTENTION
            causes[ad] = _largest_loss(terms, ad, limit, won[k], audiences[k], unfloored[k])
    return outlook._replace(causes=causes)


def _alone(programme: Programme, sample: Chooser) -> np.ndarray:
    """Return what each ad would win at its whole price, if no limit or rival were in its way."""
    waves, ads = programme.waves.sum(axis=0), programme.ads.copy()
    ads["rivals"] = ads["pool"] = 0
    alone = programme._replace(
        ads=ads,
        bounds=programme.bounds[[0, -1]],
        waves=waves[None],
        decay=np.sum(programme.decay * programme.waves, axis=0)[None] / waves,
        caps=np.full((1, len(ads)), np.inf),
        gaps=programme.gaps + np.inf,
        paces=programme.paces + np.inf,
        pairs=np.array([np.inf]),
    )
    return (
        sample.with_any_attention()
        .choose(alone, Prices(np.ones((1, len(ads))), np.zeros(1)))
        .won[0]
    )


def _largest_loss(
    terms: Terms, ad: int, limit: Cause, won: float, audience: float, unfloored: float
) -> Cause:
    """Name what costs an ad the largest share of its gap."""
    posterior, gap, sold = terms.posterior, terms.gaps[ad], terms.by_impression[ad]
    rates = {
        Cause.SERVING: posterior.win_rate[ad],
        Cause.CLICKS: 1 if sold else posterior.click_factor[ad],
        Cause.APPEAL: 1 if sold else (1 + posterior.appeal[ad]) / 2,
    }
    as_given = unfloored / np.prod([min(rate, 1) for rate in rates.values()])
    # An ad for everyone has no audience to widen, and may be full if all who saw it clicked.
    is_open = terms.day.campaign.audiences[ad] is None and as_given >= terms.ctr[ad] * gap
    too_few = Cause.CLICKS if not terms.ctr[ad] or (is_open and not sold) else Cause.AUDIENCE
    shares = {
        too_few: min(as_given / gap, rates.pop(too_few, 1)),
        Cause.FLOOR: min(audience / min(unfloored, gap), 1) if unfloored else 1,
        limit: won / min(audience, gap) if audience else 1,
        **rates,
    }
    return min(shares, key=shares.__getitem__)
