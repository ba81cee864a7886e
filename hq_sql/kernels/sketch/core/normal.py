"""The standard normal distribution."""

import math

from hq_sql.kernels.machine.instructions import lesser, sqrt
from hq_sql.kernels.machine.language import kernel

ROOT_HALF, ROOT_TWO_PI = math.sqrt(0.5), math.sqrt(2.0 * math.pi)


@kernel
def normal_cdf(score: float) -> float:
    return 0.5 * math.erfc(-ROOT_HALF * score)


@kernel
def normal_score(share: float) -> float:
    """The inverse of `normal_cdf`, to 1e-9, for a share strictly between 0 and 1."""
    tail = lesser(share, 1.0 - share)
    root = sqrt(-2.0 * math.log(tail))
    score = (2.30753 + 0.27061 * root) / (1.0 + root * (0.99229 + 0.04481 * root)) - root  # Hastings'.
    for _ in range(2):  # Halley's method.
        step = (normal_cdf(score) - tail) * ROOT_TWO_PI * math.exp(lesser(0.5 * score * score, 700.0))
        score -= step / (1.0 + 0.5 * score * step)
    return score if share < 0.5 else -score
