"""Which view answers: the direct one, but for zones of p where the moving one has clearly less loss."""

import math
from typing import Annotated

from hq_sql.kernels.machine.instructions import clamp, greater, lesser, sqrt
from hq_sql.kernels.machine.language import Doubles, Struct, kernel, vector_kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.rolling.adaptive.reader import Reader
from hq_sql.kernels.rolling.adaptive.state import BATCH, RUN, UNIT, ZONES, Batch, Contest, Direct, Stream
from hq_sql.kernels.rolling.adaptive.steering import ANCHORS, PROBABILITIES
from hq_sql.kernels.rolling.adaptive.tally import tied_share

# The moving view takes a zone over with a lead of so many standard errors, and loses it at the second.
TAKEOVER, HANDBACK = 2.0, 0.5
TIE_ERRORS = 3.0  # It needs this many more where the zone is all ties, which it cannot hit.
CONTEST_ROWS = 1500.0  # The least memory of the contest: a lead at p99 rests on a hundredth of them.
# A batch's error is at least this share of its lead: rows that all lean one way are not independent.
LEANING = 0.4
# The direct view's memory is under the first while the stream changes, and over the second long after.
UNREST, CALM = 1.5, 6.0
# A streak sums each batch's win less the first, and at the second it cancels the moving view's lead.
# Between equal views that takes about a thousand batches.
STREAK_SLACK, STREAK = 0.5, 5.0
# Batches that a view far behind sits out before it is judged again. That keeps a row's cost near one view's.
MOVING_REST, DIRECT_REST = 7.0, 7.0
BEHIND, CALM_STANDING = -0.5, 1.0  # The moving view rests under the first, or the second in a calm stream.
LOSS_UNIT = 2.0**-12  # So that a sum over CONTEST_ROWS cannot overflow.


class Score(Struct):
    """The rows of the batch, against one anchor. Losses are in units of the recent range."""

    weight: float  # Under 1 while the recent loss is a sum over too few rows.
    loss: float  # The mean of the two views' sums.
    lead: float
    square: float
    misses: Annotated[Doubles, BATCH]  # Each value, and then its limits, from the moving view's centre.
    lows: Annotated[Doubles, BATCH]
    highs: Annotated[Doubles, BATCH]


_score = local(Score)


@kernel
def _centre_rows(batch: Batch, score: Score, records: bool) -> None:
    count, values, low, high = int(batch.count), batch.values + RUN, batch.lowest, batch.highest
    for i in range(count):
        centre = batch.centres[i]
        score.misses[i] = UNIT * values[i] - centre
        score.lows[i], score.highs[i] = UNIT * low - centre, UNIT * high - centre
    for i in range(1, count if records else 0):
        low, high = lesser(low, values[i - 1]), greater(high, values[i - 1])
        score.lows[i], score.highs[i] = UNIT * low - batch.centres[i], UNIT * high - batch.centres[i]


@vector_kernel
def _score_anchor(batch: Batch, score: Score, p: float, quantile: float, u: float, scale: float) -> None:
    values, sides = batch.values + RUN, batch.ups if u > 0.0 else batch.downs
    total = lead = square = 0.0
    for i in range(int(batch.count)):
        direct = UNIT * values[i] - UNIT * quantile
        moving = score.misses[i] - clamp(u * sides[i], score.lows[i], score.highs[i])
        # Pinball losses, as p times the miss less its negative part.
        loss = (p * direct - lesser(direct, 0.0)) * scale
        gap = loss - (p * moving - lesser(moving, 0.0)) * scale
        total, lead, square = total + loss, lead + gap, square + gap * gap
    score.loss, score.lead, score.square = total - 0.5 * lead, lead, square


@kernel
def _add_score(contest: Contest, anchor: int, score: Score, extent: float, keep: float, slow: float) -> float:
    """Gives the batch's lead. That counts against the recent loss, or one upset would decide for long."""
    unit = extent * LOSS_UNIT
    loss = contest.loss[anchor] = contest.loss[anchor] * keep + greater(score.loss, 0.0) * unit
    lead = error = 0.0
    if loss > 1e-14 * unit:
        lead = score.weight * clamp(score.lead * (unit / loss), -2.0, 2.0)
        error = clamp(score.weight * sqrt(score.square) * (unit / loss), LEANING * abs(lead), 2.0)
    contest.lead[anchor] = contest.lead[anchor] * slow + lead
    contest.variance[anchor] = contest.variance[anchor] * slow * slow + error * error
    won = -lead / error if error > 0.0 else 0.0
    contest.streak[anchor] = clamp(contest.streak[anchor] + won - STREAK_SLACK, 0.0, STREAK)
    return lead


@kernel
def _cancel_leads(contest: Contest) -> None:
    """A large lead from a stream's past would outlast small but steady losses in its present.

    An outer anchor goes by its neighbour's streak: a view that is too narrow wins most batches there.
    """
    for anchor in range(ANCHORS):
        if contest.streak[lesser(greater(anchor, 1), ANCHORS - 2)] >= STREAK and contest.lead[anchor] > 0.0:
            contest.lead[anchor] = 0.0


@kernel
def _standing(contest: Contest, zone: int) -> float:
    """The moving view's lead in standard errors, by the anchors at a zone's ends."""
    errors = 0.0
    for anchor in range(zone, zone + 2):
        errors += 0.5 * contest.lead[anchor] / sqrt(greater(contest.variance[anchor], 1e-12))
    return errors


@kernel
def _choose(contest: Contest, direct: Direct, ahead: bool) -> None:
    """Give each zone to a view, and let one rest that has none and is far behind."""
    zones, best, worst = 0.0, -math.inf, math.inf
    for zone in range(ZONES):
        standing = _standing(contest, zone)
        margin = standing - (HANDBACK if contest.moving[zone] else TAKEOVER)
        if 0.0 < margin < TIE_ERRORS:
            margin -= TIE_ERRORS * tied_share(direct, PROBABILITIES[zone + 1], PROBABILITIES[zone + 2])
        contest.moving[zone] = margin > 0.0
        zones, best, worst = zones + contest.moving[zone], greater(best, standing), lesser(worst, standing)
    if zones == 0.0 and best < (CALM_STANDING if direct.memory >= CALM else BEHIND):
        contest.moving_rest = MOVING_REST
    if zones == ZONES and direct.memory < UNREST and worst > 2.0 * TAKEOVER and ahead:
        contest.direct_rest = DIRECT_REST


@kernel
def judge(stream: Stream, reader: Reader, fade: float) -> None:
    """Score the views on the rows of the batch, which spanned `fade` memories, and choose between them."""
    batch, direct, contest, motion, score = (
        stream.batch,
        stream.direct,
        stream.contest,
        stream.motion,
        _score(),
    )
    low, high = lesser(motion.lowest, reader.direct[0]), greater(motion.highest, reader.direct[ANCHORS - 1])
    extent, least = greater(UNIT * high - UNIT * low, 1e-300), 1.0 - batch.count / CONTEST_ROWS
    keep, slow, lead = lesser(math.exp(-fade), least), greater(stream.fading, least), 0.0
    score.weight = lesser((stream.age + batch.count) * (1.0 - keep) / batch.count, 1.0)
    _centre_rows(batch, score, motion.lowest < batch.lowest or motion.highest > batch.highest)
    for anchor in range(ANCHORS):
        _score_anchor(
            batch, score, PROBABILITIES[anchor + 1], reader.direct[anchor], reader.u[anchor], 1.0 / extent
        )
        lead += _add_score(contest, anchor, score, extent, keep, slow)
    if direct.memory > UNREST:
        _cancel_leads(contest)
    _choose(contest, direct, lead > 0.0)
