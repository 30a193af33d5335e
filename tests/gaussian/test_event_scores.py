"""The scores of events against a dense joint Gaussian."""

import jax.numpy as jnp
import numpy as np
import pytest

from smss_jax.gaussian import event_scores as events
from smss_jax.gaussian.event_shapes import EventShapes
from smss_jax.gaussian.filtering import Dynamics
from smss_jax.gaussian.marginal import LinearModel
from smss_jax.gaussian.sparse import Sparse, spans_of

N, SLOTS = 11, 4
RNG = np.random.default_rng(0)
SEASON = np.arange(N) % 3
SHAPES = EventShapes(
    jnp.column_stack([np.ones((N, 4)), RNG.normal(size=N), np.eye(3)[SEASON] - 1 / 3]),
    jnp.array([0, 0.7, 1, 1, 1, 1, 1, 1]),
    jnp.array([0.0, 0, 0, 1, 0, 0, 0, 0]),
    jnp.column_stack([np.tile(np.arange(5), (N, 1)), 5 + SEASON]),
)
COLUMNS = np.asarray(SHAPES.columns(jnp.arange(6 * N)))


def test_columns():
    later = np.arange(N) - 4
    expected = (later >= 0) * np.array(
        [
            later == 0,
            0.7**later,
            later**0,
            later + 1,
            SHAPES.regressors[:, 4],
            (SEASON == 1) - 1 / 3,
        ]
    )
    np.testing.assert_allclose(COLUMNS[24:30], expected, atol=1e-14)
    assert not SHAPES.columns(jnp.array([-1])).any()


def dense(model, candidates, variances):
    """The log volume, the precision times the errors, the precision, and the sizes' moments."""
    transition, shocks, start = (np.asarray(each.values) for each in model.dynamics)
    reach, rows = start, []
    for time in range(N):
        reach = np.hstack([np.broadcast_to(transition, (N, 2, 2))[time] @ reach, shocks])
        rows.append(np.pad(model.loadings[time] @ reach, (0, N - 1 - time)))
    seen, active = np.asarray(model.weights > 0), np.asarray(model.active)
    roots = np.hstack([np.array(rows), (model.design / np.sqrt(model.precision))[:, active]])[seen]
    own = COLUMNS[candidates][:, seen]
    covariance = np.diag(1 / model.weights[seen]) + roots @ roots.T + own.T * variances @ own
    errors = (model.response - model.design @ (model.mean * active))[seen]
    precision = np.linalg.inv(covariance)
    log_det = np.linalg.slogdet(covariance)[1] + np.log(model.weights[seen]).sum()
    pulled = variances[:, None] * own
    return (
        -(log_det + errors @ precision @ errors) / 2,
        COLUMNS[:, seen] @ precision @ errors,
        np.einsum("ct,tu,cu->c", COLUMNS[:, seen], precision, COLUMNS[:, seen]),
        pulled @ precision @ errors,
        np.diag(variances) - pulled @ precision @ pulled.T,
    )


@pytest.mark.parametrize("changing", [False, True])
def test_scores_as_events_come_and_go(changing):
    rng = np.random.default_rng(1)
    matrices = 0.8 * rng.normal(size=(N, 2, 2)[1 - changing :]), *rng.normal(size=(2, 2, 1))
    model = LinearModel(
        Dynamics(*(Sparse(jnp.asarray(x), spans_of(x != 0)) for x in matrices)),
        *map(jnp.asarray, (rng.normal(size=(N, 2)), rng.uniform(1, 2, N) * (np.arange(N) != 6))),
        *map(jnp.asarray, (rng.normal(size=(N, 3)), rng.normal(size=N), [0.3, 0.0, -1.0])),
        jnp.array([0.5, 1.0, 2.0]),
        jnp.array([True, False, True]),
    )
    whitener, scores = events.score_events(model, SHAPES, SLOTS)
    candidates, variances = np.array([15, 20, 41, 7]), np.array([0.5, 9.0, 2.0, 4.0])
    crosses = jnp.stack(
        [
            events.cross_products(model.dynamics, whitener, SHAPES, jnp.asarray(COLUMNS[k]))
            for k in candidates
        ]
    )

    def check(slots):
        expected = dense(model, candidates[slots], variances[slots])
        found = (
            *scores[:3],
            scores.mean[np.array(slots, int)],
            scores.covariance[np.ix_(slots, slots)],
        )
        for own, other in zip(found, expected, strict=True):
            np.testing.assert_allclose(own, other, atol=1e-8)

    check([])
    for slot in range(SLOTS):
        given = map(jnp.asarray, (slot, candidates[slot], variances[slot]))
        scores = events.with_event(scores, crosses, *given)
        check(list(range(slot + 1)))
    scores = events.without_event(scores, crosses, jnp.array(1), jnp.array(variances[1]))
    check([0, 2, 3])
    centre, *others = (events.draw_sizes(scores, z, jnp.array(SLOTS)) for z in jnp.eye(5, 4, -1))
    root = np.array(others) - centre
    np.testing.assert_allclose(centre, scores.mean, atol=1e-12)
    np.testing.assert_allclose(root.T @ root, scores.covariance, atol=1e-8)
