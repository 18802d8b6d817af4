"""Theorem 1: integrating over [-M, M] loses at most C exp(-M² / 2) / M of the log-likelihood."""

import numpy as np
import pytest
from scipy.stats import norm

from benchmarks.paper.truncation import (
    RESOLVED,
    TAILS,
    fitted_exponent,
    tail_group,
    truncation_errors,
)

LIMITS = np.arange(1.5, 6.6, 0.5)
EXPONENTS = dict(zip(TAILS, [1.0, 2.5, 0.5, 1.0], strict=True))


@pytest.fixture(scope="module", params=TAILS)
def measured(request):
    group = tail_group(request.param, seed=1)
    return request.param, group, truncation_errors([group], LIMITS)[:, 0]


def test_the_truncation_error_is_positive_and_under_the_bound(measured):
    _, group, errors = measured
    assert np.all(errors > -RESOLVED)
    assert np.all(errors < [group.bound(limit) for limit in LIMITS])


def test_the_truncation_error_falls_at_the_exact_rate(measured):
    case, _, errors = measured
    assert fitted_exponent(LIMITS, errors) == pytest.approx(EXPONENTS[case], rel=0.06)


def test_the_gaussian_truncation_error_is_the_posterior_mass_outside():
    group = tail_group("Gaussian, 4 rows", seed=1)
    posterior = norm(np.sum(group.y - group.fixed) / 5, 5**-0.5)
    limits = np.array([1.0, 2.5])
    expected = -np.log1p(-posterior.cdf(-limits) - posterior.sf(limits))
    errors = truncation_errors([group], limits, steps=128)[:, 0]
    np.testing.assert_allclose(errors, expected, rtol=1e-4, atol=1e-12)
    reference = [group.log_truncation_error(limit) for limit in limits]
    np.testing.assert_allclose(reference, np.log(expected), rtol=1e-8)
