"""Estimates do not depend on row order, units, or how the moments are mixed."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gelmodels as gm
from tests.helpers import assert_same_fit, iv_arrays, iv_frame, iv_moments

seeds = st.integers(0, 10**6)
one_step = st.one_of(
    st.sampled_from(["cue", "iterated"]).map(lambda method: (gm.GMMModel, {}, {"method": method})),
    st.sampled_from(["el", "et", "etel", "jeffreys"]).map(
        lambda name: (gm.GELModel, {"discrepancy": name}, {})
    ),
)
unconditional = one_step | st.sampled_from(["onestep", "twostep", "threestep"]).map(
    lambda method: (gm.GMMModel, {}, {"method": method})
)
any_estimator = unconditional | st.sampled_from(["profile", "twostep", "threestep"]).map(
    lambda method: (gm.ConditionalCUEModel, {}, {"method": method})
)


def fit(estimator, *arrays):
    model_class, model, options = estimator
    return model_class(*arrays, **model).fit(**options)


def mixing(seed):
    rotation = np.linalg.qr(np.random.default_rng(seed).standard_normal((4, 4)))[0]
    return np.diag([1, 1e-2, 1, 1e2]) @ rotation


@given(any_estimator, seeds)
def test_row_order(estimator, seed):
    arrays, order = iv_arrays(iv_frame(200, seed)), np.random.default_rng(seed).permutation(200)
    assert_same_fit(fit(estimator, *(array[order] for array in arrays)), fit(estimator, *arrays))


@given(any_estimator, seeds, st.lists(st.integers(-8, 8), min_size=8, max_size=8))
def test_units(estimator, seed, powers):
    y, x, z = iv_arrays(iv_frame(200, seed))
    of_y, of_x, of_z = np.split(10.0 ** np.array(powers), [1, 4])
    of_z[0] = 1
    scaled, plain = fit(estimator, y * of_y, x * of_x, z * of_z), fit(estimator, y, x, z)
    assert_allclose(scaled.params * of_x / of_y, plain.params, rtol=1e-6)
    assert_allclose(scaled.tvalues, plain.tvalues, rtol=1e-6)


@given(unconditional, seeds)
def test_mixing_the_instruments(estimator, seed):
    y, x, z = iv_arrays(iv_frame(200, seed))
    mixed, plain = fit(estimator, y, x, z @ mixing(seed)), fit(estimator, y, x, z)
    assert_same_fit(mixed, plain)
    assert_allclose(mixed.j_test().statistic, plain.j_test().statistic, rtol=1e-6, atol=1e-9)
    assert_allclose(mixing(seed) @ mixed.multipliers, plain.multipliers, atol=1e-7)


@given(one_step, seeds)
def test_mixing_a_moment_function(estimator, seed):
    arrays, (model_class, model, options) = iv_arrays(iv_frame(200, seed)), estimator
    matrix = mixing(seed)
    mixed = model_class.from_moments(
        lambda p, d: iv_moments(p, d) @ matrix, arrays, list("abc"), **model
    )
    assert_same_fit(mixed.fit(**options), fit(estimator, *arrays))


@given(seeds)
def test_ranks_ignore_a_rising_transform(seed):
    y, x, z = iv_arrays(iv_frame(200, seed))
    assert_same_fit(*(gm.ConditionalCUEModel(y, x, c[:, 1:]).fit() for c in (z, np.exp(3 * z))))
