"""`hq_sql.paper` against the paper's own formulas in high precision, and against hermiter."""

import json
import math

import mpmath as mp
import numpy as np
import polars as pl
import pytest
from scipy import stats

from hq_sql import paper

VALUES = np.random.default_rng(0).chisquare(5, 60)


def alpha_of(k):
    return mp.sqrt(mp.pi) / (mp.mpf(2) ** (k - 1) * mp.factorial(k))


def published(values, order, rate, standardize):
    """The coefficients a_k, and the final mean and deviation, by the paper's recursions."""
    a, mean, squares, variance = [0] * (order + 1), mp.mpf(0), mp.mpf(0), mp.mpf(1)
    for i, value in enumerate(map(mp.mpf, values), 1):
        weight = mp.mpf(rate) if rate and i > 1 else mp.mpf(1) / i
        if standardize:
            before, mean = mean, mean + weight * (value - mean)
            squares += (value - before) * (value - mean)
            if i > 1:
                variance = (
                    (1 - weight) * variance + weight * (value - mean) ** 2 if rate else squares / (i - 1)
                )
        z = (value - mean) / mp.sqrt(variance)
        a = [
            (1 - weight) * a[k] + weight * alpha_of(k) * mp.npdf(z) * mp.hermite(k, z)
            for k in range(order + 1)
        ]
    return a, mean, mp.sqrt(variance)


def gamma_cdf(a, z, form):
    """The incomplete-gamma sums of the full and the alternative CDF."""
    total = 0
    for k, coefficient in enumerate(a):
        for m in range(k // 2 + 1):
            s, sign = mp.mpf(k + 1) / 2 - m, (-1) ** k
            factor = (-1) ** m * mp.mpf(2) ** (mp.mpf(3 * k) / 2 - 3 * m - 1) / mp.sqrt(mp.pi)
            factor *= coefficient * mp.factorial(k) / (mp.factorial(m) * mp.factorial(k - 2 * m))
            if z < 0:
                total += factor * sign * mp.gammainc(s, z * z / 2)
            elif form == "full":
                total += factor * (sign * mp.gamma(s) + mp.gammainc(s, 0, z * z / 2))
            else:
                total -= factor * mp.gammainc(s, z * z / 2)
    return total + (z >= 0 and form == "alternative")


@pytest.mark.parametrize(
    ("order", "rate", "standardize"), [(6, None, True), (6, 0.05, True), (30, None, False), (12, 0.2, False)]
)
def test_the_papers_formulas(order, rate, standardize):
    estimator = (paper.EWGH(rate, order, standardize) if rate else paper.GH(order, standardize)).update(
        VALUES
    )
    with mp.workdps(50):
        a, mean, sd = published(VALUES, order, rate, standardize)
        assert estimator.coefficients == pytest.approx([float(c) for c in a], rel=1e-9, abs=0)
        for x in (-0.5, 1.0, 4.2, 9.0):
            z = (x - mean) / sd
            density = sum(c * mp.hermite(k, z) for k, c in enumerate(a)) * mp.npdf(z) / sd
            assert estimator.pdf(x) == pytest.approx(float(density), abs=1e-9)
            assert estimator.cdf(x) == pytest.approx(float(gamma_cdf(a, z, "alternative")), abs=1e-9)
            assert estimator.cdf(x, "full") == pytest.approx(float(gamma_cdf(a, z, "full")), abs=1e-9)
            from_zero = gamma_cdf(a, z, "full") - gamma_cdf(a, -mean / sd, "full") if x > 0 else 0
            assert estimator.cdf(x, "nonnegative") == pytest.approx(float(from_zero), abs=1e-9)


@pytest.mark.parametrize("form", ["alternative", "full", "nonnegative"])
def test_quantiles_are_first_crossings(form):
    estimator, p = paper.GH(10).update(VALUES), np.array([0.05, 0.3, 0.8, 0.9])
    quantiles = estimator.quantile(p, form)
    assert estimator.cdf(quantiles, form) == pytest.approx(p, abs=1e-10)
    for level, quantile in zip(p, quantiles, strict=True):
        assert (estimator.cdf(np.linspace(-20, quantile - 1e-6, 2000), form) < level).all()


def test_effective_windows():
    assert [paper.EWGH(alpha).effective_window for alpha in (0.01, 0.05, 0.1, 0.2)] == [687, 135, 66, 31]


def test_the_refined_quantile_is_undefined_outside_its_conditions():
    estimator = paper.GH().update(np.random.default_rng(0).normal(10, 1, 5000))
    assert estimator.refined_quantile(0.9, 10.5, 12, 0.01) == pytest.approx(estimator.quantile(0.9))
    assert math.isnan(estimator.refined_quantile(0.9, 9, 11, 0.01))
    assert math.isnan(estimator.refined_quantile(0.9, 10.5, 12, 0.1))


def test_kronmal_tarter():
    rng = np.random.default_rng(0)
    assert paper.choose_order(rng.normal(size=5000)) <= 2
    orders = [paper.choose_order(rng.exponential(size=n)) for n in (50, 50_000)]
    assert orders[0] < 20 < orders[1]


def test_polars_runs_the_published_estimator():
    estimator, quantiles, ranks = paper.EWGH(0.05), [], []
    for value in VALUES:
        ranks.append(estimator.cdf(value))
        quantiles.append(estimator.update(value).quantile(0.9))
    assert pl.Series(VALUES).hq.ewgh_quantile(0.9, alpha=0.05, method="paper").to_list() == quantiles
    assert pl.Series(VALUES).hq.ewgh_rank(alpha=0.05, method="paper").to_list() == [None, *ranks[1:]]


def test_infinities_are_refused_and_nothing_is_lost():
    estimator = paper.GH().update(VALUES)
    with pytest.raises(ValueError, match="infinite"):
        estimator.update([1, np.inf])
    assert estimator.count == len(VALUES)


def first_term(z, order):
    k = np.arange(order + 1)
    norms = np.array([math.sqrt(2**i * math.factorial(i) * math.sqrt(math.pi)) for i in range(order + 1)])
    return np.array([float(mp.hermite(i, z)) for i in k]) * math.exp(-z * z / 2) / norms


def test_hermiter(shared):
    """hermiter leaves out all or most of the first observation's weight, so that is added back."""
    reference = json.loads((shared / "reference/hermiter.json").read_text())
    cases = [(case, True) for case in reference["cases"]] + [
        (case, False) for case in reference["unstandardized"]
    ]
    for case, standardize in cases:
        values, order, rate = (
            np.array(reference["inputs"][case.get("input", "exponential")], float),
            case["N"],
            case["lambda"],
        )
        if case["mode"] == "batch" and standardize:
            points = (np.array(reference["x"][case["input"]]) - case["mean"]) / case["sd"]
            estimator, missing = paper.GH(order, False).update(stats.zscore(values, ddof=1)), 0
            assert estimator.cdf(points, "full") == pytest.approx(case["cum_prob"], abs=1e-9)
            assert estimator.pdf(points) / case["sd"] == pytest.approx(case["dens"], abs=1e-9)
        else:
            estimator = (
                paper.EWGH(rate, order, standardize) if rate else paper.GH(order, standardize)
            ).update(values)
            weight = (1 - rate) ** (len(values) - standardize) if rate else standardize / len(values)
            missing = weight * first_term(0 if standardize else values[0], order)
        scales = np.array([float(mp.sqrt(alpha_of(k))) for k in range(order + 1)])
        assert estimator.coefficients / scales == pytest.approx(
            np.array(case["coeff_vec"]) + missing, abs=1e-10
        )
