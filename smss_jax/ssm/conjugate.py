"""The regression that is left once the states are given, or integrated out.

Equations (22) to (28) and section 3.3 of Fruehwirth-Schnatter and Wagner (2010). Its columns are
the first coefficients of a `Problem`: all of them, or only the initial values.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from smss_jax._jax.loops import dot, log_total_exp, put, total
from smss_jax.gaussian import regression
from smss_jax.kernels.chain import Chain, inclusion_probability
from smss_jax.kernels.shrunk import VARIANCE_UNIFORMS, is_shrunk, shrunk
from smss_jax.model.distributions import log_slab_density
from smss_jax.ssm.system import Layout, Problem
from smss_jax.variates.gamma import GAMMA_UNIFORMS, log_gamma
from smss_jax.variates.uniforms import categorical, logistic, normal

_KEPT = ("inverse_gamma", "known")
"""Kinds of scale that are not conjugate here, and stay as they are."""


def _block_totals(layout: Layout, values: Array) -> Array:
    """Add up, block by block, values of the first coefficients."""
    block_of = layout.block_of[: len(values)]
    return dot(values, jnp.asarray(block_of[:, None] == np.unique(block_of), float))


def slab_uniforms(layout: Layout, width: int | None = None) -> tuple[int]:
    """The shape of the uniforms that `prior_variances` takes."""
    heavy = (layout.per_block("kind") == "student").sum()
    return (int(GAMMA_UNIFORMS * heavy + VARIANCE_UNIFORMS * is_shrunk(layout)[:width].sum()),)


def prior_variances(
    uniform: Array, chain: Chain, problem: Problem, width: int | None = None
) -> Array:
    """Each coefficient's prior variance at sigma = 1; of shrunken ones, only the first `width`.

    A Student t slab is a normal whose variance B0 is inverse gamma. B0 is drawn here from its
    conditional, afresh for each step that needs it, so that no step can meet a stale one. So is
    the local variance of a shrinkage prior.
    """
    layout, variances = problem.layout, problem.prior_scale**2
    heavy = np.flatnonzero(layout.per_block("kind") == "student")
    uniform, for_poles = jnp.split(uniform, [GAMMA_UNIFORMS * len(heavy)])
    if len(poles := np.flatnonzero(is_shrunk(layout)[:width])):
        prior = shrunk(problem, poles)
        logs = prior.draw_log_variances(
            for_poles.reshape(-1, len(poles)), chain.coefficients[poles]
        )
        variances = put(variances, poles, prior.variances(logs))
    if not heavy.size:
        return variances
    uniform = uniform.reshape(-1, len(heavy))
    unit = jnp.where(layout.per_column("relative"), chain.sigma**2, 1)
    squares = _block_totals(layout, chain.coefficients**2 / (unit * problem.prior_scale**2))[heavy]
    df, size = problem.df[heavy], (chain.included * layout.block_sizes)[heavy]
    # A tiny df gives variances beyond the range of floats, where the block is as good as flat.
    limit = np.log(jnp.finfo(variances.dtype).max) / 2
    log_slabs = jnp.log((df + squares) / 2) - log_gamma(uniform, (df + size) / 2)
    slabs = jnp.exp(jnp.minimum(log_slabs, limit))
    return variances * put(jnp.ones(len(layout.block_sizes)), heavy, slabs)[layout.block_of]


def log_scale_prior(problem: Problem, columns: np.ndarray, logs: Array, log_sigma: Array) -> Array:
    """The prior density of log |scale| for included scales, with slab variances integrated out."""
    layout = problem.layout
    kinds, relative = layout.per_column("kind")[columns], layout.per_column("relative")[columns]
    sizes, df = logs, problem.df[layout.block_of[columns]]
    logs = logs - jnp.where(relative, log_sigma, 0) - jnp.log(problem.prior_scale[columns])
    density = logs + np.log(2)
    for kind, own in (("normal", None), ("student", df)):
        if kind in kinds:
            density += jnp.where(kinds == kind, log_slab_density(jnp.exp(2 * logs), 1, own), 0)
    if "inverse_gamma" in kinds:
        inverse = np.log(2) - gammaln(df) - 2 * df * logs - jnp.exp(-2 * logs)
        density = jnp.where(kinds == "inverse_gamma", inverse, density)
    if "shrunk" in kinds:
        density = jnp.where(kinds == "shrunk", shrunk(problem, columns).log_density(sizes), density)
    return density


class Bordered(NamedTuple):
    """A Gram matrix with the prior added."""

    matrix: Array
    log_weights: Array
    """For each block, what it adds to a model's score if it is out and if it is in."""
    sigma: Array
    """The noise on which the scores are conditional, unless it is integrated out."""


class Regression:
    """Scores and draws for the first `width` coefficients.

    The indicators are enumerated if there are at most `most` of them, and otherwise drawn one at
    a time.
    """

    def __init__(self, chain: Chain, problem: Problem, width: int, most: int) -> None:
        self.chain, self.problem, self.width = chain, problem, width
        layout = problem.layout
        self.block_of = layout.block_of[:width]
        self.num_blocks = len(np.unique(self.block_of))
        self.free = np.flatnonzero(layout.searched[: self.num_blocks])
        self.enumerated = self.free if len(self.free) <= most else self.free[:0]
        self.kinds = layout.per_column("kind")[:width]

        # Working from the present fit of the columns that are always in keeps the Gram matrix
        # free of cancellation, however far the series is from zero.
        reference = jnp.where(problem.certain, chain.coefficients[: layout.num_initial], 0)
        reference = jnp.pad(reference, (0, width - layout.num_initial))
        self.drawn = ~np.isin(self.kinds, _KEPT)
        self.reference = jnp.where(self.drawn, reference, chain.coefficients[:width])

        share = 1 - problem.fraction
        flat = 0 if layout.fractional else (self.kinds == "flat").sum()
        self.freedom = share * problem.count - flat
        self.shape = problem.noise.shape + self.freedom / 2

    def response(self, design: Array) -> Array:
        """The last column of the Gram matrix."""
        return self.problem.response - dot(self.reference[: design.shape[1]], design.T)

    def border(self, gram: Array, variances: Array, sigma: Array) -> Bordered:
        """Add the prior to the Gram matrix of the columns and the response."""
        problem, layout, width = self.problem, self.problem.layout, self.width
        proper = np.isin(self.kinds, ("normal", "student", "shrunk"))
        unit = jnp.where(layout.per_column("relative")[:width], 1, sigma**2)
        precision = jnp.where(proper, unit / variances[:width], 0)
        matrix = regression.add_prior(gram, problem.prior_mean[:width] - self.reference, precision)
        size = jnp.where(
            proper, precision, jnp.where(self.kinds == "fractional", problem.fraction, 1)
        )
        probability = inclusion_probability(self.chain, problem)[: self.num_blocks]
        inside = jnp.log(probability) + _block_totals(layout, jnp.log(size)) / 2
        return Bordered(matrix, jnp.stack([jnp.log1p(-probability), inside], axis=1), sigma)

    def rate(self, squares: Array) -> Array:
        """C_T: the rate of the noise variance's posterior, given a residual sum of squares."""
        problem = self.problem
        fitted = (1 - problem.fraction) * jnp.maximum(squares, 0) / 2
        if problem.layout.noise is None:
            return fitted
        learnt = problem.layout.noise_kind == "hierarchical"
        return (
            fitted + problem.floor / 2 + (self.chain.noise_rate if learnt else problem.noise.rate)
        )

    def _reduce(
        self, bordered: Bordered, free: np.ndarray
    ) -> tuple[Array, tuple[int, ...], Array, regression.Score]:
        """Eliminate the blocks that are not `free`, leaving a choice among those that are."""
        layout, included = self.problem.layout, self.chain.included[: self.num_blocks]
        is_free = np.isin(self.block_of, free)
        order = np.append(np.argsort(is_free, kind="stable"), self.width)
        held = self.block_of[~is_free]
        always = ~layout.searched[held] & ~np.isin(self.kinds[~is_free], ("shrunk", *_KEPT))
        active = None if always.all() else included[held] & self.drawn[~is_free]
        matrix = bordered.matrix
        if not np.array_equal(order, np.arange(len(order))):
            matrix = matrix[order][:, order]
        base = regression.eliminate(matrix, len(held), active)
        chosen = jnp.where(included, bordered.log_weights[:, 1], bordered.log_weights[:, 0])
        constant = total(jnp.where(np.isin(np.arange(self.num_blocks), free), 0, chosen))

        def score(log_det: Array, squares: Array) -> Array:
            volume = constant if layout.fractional else constant - (base.log_det + log_det) / 2
            if layout.conjugate:
                return volume - self.shape * jnp.log(self.rate(squares))
            # With sigma's own prior, as a density of log sigma.
            variance = bordered.sigma**2
            prior = self.shape * jnp.log(variance) + self.problem.noise.decay * variance
            return volume - self.rate(squares) / variance - prior

        sizes = tuple(layout.block_sizes[free].tolist())
        return base.rest, sizes, bordered.log_weights[free], score

    def score_models(self, bordered: Bordered) -> tuple[Array, Array]:
        """The log posterior and residual sum of squares of each enumerated model, (24) and (25)."""
        return regression.score_subsets(*self._reduce(bordered, self.enumerated))

    @property
    def uniform_shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shapes of the uniforms that `draw` takes."""
        return (len(self.free) + 1,), (GAMMA_UNIFORMS,), (self.width,)

    def draw(
        self,
        uniforms: list[Array],
        bordered: Bordered,
        scores: Array | None = None,
        hold: Array | bool = False,
    ) -> Chain:
        """Draw the indicators, sigma if it was integrated out, and the coefficients: step (a).

        Single moves run in either direction, which makes them reversible; or not at all, if `hold`.
        """
        chain, layout = self.chain, self.problem.layout
        choice, for_noise, for_coefficients = uniforms
        included = chain.included
        if len(self.free):
            if len(self.enumerated):
                scores = self.score_models(bordered)[0] if scores is None else scores
                model = categorical(choice[0], jnp.exp(scores - log_total_exp(scores)))
                drawn = (model >> np.arange(len(self.free))) & 1 == 1
            else:
                reduced = self._reduce(bordered, self.free)
                thresholds = jnp.where(hold, jnp.inf, logistic(choice[1:]))
                before, backwards = included[self.free], choice[0] < 0.5
                drawn = regression.move_singly(thresholds, *reduced, before, backwards)
            included = put(included, self.free, drawn)

        active = included[self.block_of] & self.drawn
        factor = regression.eliminate(bordered.matrix, self.width, active)
        sigma = bordered.sigma
        if layout.conjugate:
            rate = self.rate(factor.rest[0, 0])
            sigma = jnp.sqrt(rate * jnp.exp(-log_gamma(for_noise, self.shape)))
        coefficients = chain.coefficients
        if self.width:
            step = regression.solve(factor.rows, active, sigma * normal(for_coefficients))
            coefficients = jnp.concatenate([self.reference + step, coefficients[self.width :]])
        return chain._replace(included=included, sigma=sigma, coefficients=coefficients)
