import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxquant._calibration.linearised import Point
from jaxquant._calibration.uncertainty import standard_errors

QUOTES, MISFIT = 9, 0.3
both_ways = pytest.mark.parametrize(
    "find", [standard_errors, jax.jit(standard_errors)], ids=["eager", "traced"]
)


def errors(find, jacobian, chain, at_bound=(False,) * 3):
    point = Point.blank(3, QUOTES)._replace(curvature=jacobian.T @ jacobian, chain=chain)
    return find(point, np.array(at_bound), jnp.asarray(MISFIT), QUOTES)


@both_ways
@given(st.integers(0, 2**32 - 1))
def test_they_are_those_of_linear_regression(find, seed):
    rng = np.random.default_rng(seed)
    jacobian, chain = rng.normal(size=(QUOTES, 3)) * [1e-4, 1, 1e4], rng.normal(size=(3, 3))
    covariance = MISFIT / (QUOTES - 3) * chain @ np.linalg.inv(jacobian.T @ jacobian) @ chain.T
    np.testing.assert_allclose(errors(find, jacobian, chain), np.diag(covariance) ** 0.5, rtol=1e-9)


@both_ways
def test_twins_are_unknown_and_a_bound_or_a_failure_has_no_error(find):
    jacobian = np.random.default_rng(0).normal(size=(QUOTES, 3))
    twins = errors(find, jacobian[:, [0, 0, 2]], np.eye(3))
    assert np.isinf(twins).tolist() == [True, True, False]
    bounded = errors(find, jacobian, np.eye(3), [False, True, False])
    assert np.isnan(bounded).tolist() == [False, True, False]
    assert np.isnan(errors(find, jacobian * np.nan, np.eye(3))).all()
