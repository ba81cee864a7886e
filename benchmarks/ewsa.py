"""Exponentially weighted stochastic approximation (Chen, Lambert and Pinheiro, KDD 2000).

The update rules are as Marco Guazzone's dcsxx-testbed records them in its comments; the article
itself was not at hand. The quartiles that set the neighbourhood are EWSA estimates of their own, as
those comments describe. A neighbourhood keeps its last width when the quartiles meet or cross.
"""

import numpy as np

BATCH, WEIGHT = 15, 0.05


def ewsa(streams, levels):
    """The estimates after each value, shaped (stream, value, level). NaN before the first batch."""
    p = np.array([0.25, 0.75, *levels])
    widths = np.arange(1, 2 * BATCH + 1) ** -0.5
    out = np.full((*streams.shape, len(levels)), np.nan)
    for start in range(0, streams.shape[1] - BATCH + 1, BATCH):
        batch = streams[:, start : start + BATCH, None]
        if start == 0:
            estimate = np.quantile(batch[:, :, 0], p, axis=1).T
            reach = (estimate[:, 1:2] - estimate[:, :1]) * widths[:BATCH].mean()
            near = (np.abs(batch - estimate[:, None]) <= reach[:, None]).sum(axis=1)
            density = np.maximum(near, 1) / (2 * reach * BATCH)
        else:
            near = (np.abs(batch - estimate[:, None]) <= reach[:, None]).mean(axis=1)
            estimate = estimate + WEIGHT / density * (p - (batch <= estimate[:, None]).mean(axis=1))
            density = (1 - WEIGHT) * density + WEIGHT * near / (2 * reach)
            spread = estimate[:, 1:2] - estimate[:, :1]
            reach = np.where(spread > 0, spread * widths[BATCH:].mean(), reach)
        out[:, start + BATCH - 1 : start + 2 * BATCH - 1] = estimate[:, None, 2:]
    return out
