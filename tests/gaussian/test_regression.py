import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from smss_jax.gaussian import regression

SIZES = (1, 3, 1)


def case(seed):
    rng = np.random.default_rng(seed)
    data, weights = rng.normal(size=(12, 6)), rng.lognormal(size=12)
    mean, precision = rng.normal(size=5), rng.lognormal(size=5)
    gram = jax.jit(regression.cross_products)(data, weights)
    return data, weights, mean, precision, gram


def score(log_det, squares):
    return -0.5 * log_det - 2 * jnp.log(squares)


@jax.jit
def moments(gram, mean, precision, active):
    rows = regression.eliminate(regression.add_prior(gram, mean, precision), 5, active).rows
    draws = jax.vmap(regression.solve, (None, None, 0))(rows, active, jnp.eye(6, 5, k=-1))
    return draws[0], (draws[1:] - draws[0]).T @ (draws[1:] - draws[0])


@given(seed=st.integers(0, 2**30), active=st.lists(st.booleans(), min_size=5, max_size=5))
def test_posterior_matches_dense(seed, active):
    data, weights, mean, precision, gram = case(seed)
    active = np.array(active)
    x, y = data[:, :5][:, active], data[:, 5]
    covariance, centre = np.zeros((5, 5)), np.zeros(5)
    inverse = np.linalg.inv(x.T * weights @ x + np.diag(precision[active]))
    covariance[np.ix_(active, active)] = inverse
    centre[active] = inverse @ (x.T * weights @ y + (precision * mean)[active])
    found = moments(gram, mean, precision, active)
    np.testing.assert_allclose(found[0], centre, atol=1e-8)
    np.testing.assert_allclose(found[1], covariance, atol=1e-8)


def dense_scores(gram, log_weights):
    scores = []
    for model in range(8):
        bits = model >> np.arange(3) & 1
        kept = np.flatnonzero(np.repeat(bits, SIZES))
        block, pull = gram[np.ix_(kept, kept)], gram[kept, 5]
        squares = gram[5, 5] - pull @ np.linalg.solve(block, pull)
        scores.append(
            score(np.linalg.slogdet(block)[1], squares) + log_weights[range(3), bits].sum()
        )
    return np.array(scores)


enumerate_models = jax.jit(
    lambda gram, weights: regression.score_subsets(gram, SIZES, weights, score)
)


@given(seed=st.integers(0, 2**30))
def test_enumeration_matches_dense(seed):
    gram, log_weights = np.asarray(case(seed)[-1]), np.random.default_rng(seed).normal(size=(3, 2))
    found = enumerate_models(gram, log_weights)[0]
    np.testing.assert_allclose(found, dense_scores(gram, log_weights), atol=1e-8)


def test_single_moves_keep_the_enumerated_distribution():
    rng, count = np.random.default_rng(0), 100_000
    gram, log_weights = case(3)[-1], jnp.array([[0, 1.0], [0, 3.0], [0, 1.5]])
    exact = softmax(dense_scores(np.asarray(gram), np.asarray(log_weights)))
    before = rng.choice(8, count, p=exact)[:, None] >> np.arange(3) & 1 == 1
    move = jax.vmap(lambda u, on: regression.move_singly(u, gram, SIZES, log_weights, score, on))
    after = np.asarray(jax.jit(move)(rng.logistic(size=(count, 3)), before))
    found = np.bincount(after @ 2 ** np.arange(3), minlength=8) / count
    assert (after != before).mean() > 0.2
    assert np.all(np.abs(found - exact) < 4 * np.sqrt(exact / count))
