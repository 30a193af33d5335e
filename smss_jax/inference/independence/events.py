"""The two ways in which a sweep moves events at unknown times.

1. One event or none is taken out, and the scales are moved with its place summed out. So one move
   can exchange a varying level for a level shift. The events are then visited given the scales and
   sigma, and their sizes are drawn.
2. In the walk through a sweep's proposals the sizes of several events are integrated out, since a
   level that is free to wander leaves a shift's size far less certain than a fixed one does. The
   other sizes are held.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smss_jax._jax import compile_whole, fusible
from smss_jax._jax.trees import choose
from smss_jax.gaussian.batched import Likelihoods
from smss_jax.gaussian.cholesky import Whitened, eliminate_block
from smss_jax.gaussian.regression import add_prior
from smss_jax.inference.independence import transition
from smss_jax.inference.independence.candidates import log_prior
from smss_jax.inference.independence.columns import log_model_priors
from smss_jax.inference.independence.held import initial_variances
from smss_jax.inference.independence.proposal import Mixture
from smss_jax.inference.independence.transition import Position
from smss_jax.kernels.event_visits import (
    Open,
    Slots,
    open_place,
    sized_events,
    visit_place,
    weigh_place,
    without_events,
)
from smss_jax.model.priors.events import SIZE_DF
from smss_jax.ssm import Parameters, StateSpace
from smss_jax.ssm.events import MULTIPLE_UNIFORMS, draw_multiples, event_variance, integrate_events
from smss_jax.ssm.parameters import Events
from smss_jax.ssm.unknowns import at_unknowns
from smss_jax.variates.uniforms import normal, uniforms

MOST_VISITS = 16

_INTEGRATED = 6
"""The events whose sizes the walk integrates out. Each is one more column of the filter."""

_LARGEST = 100.0
"""A size is at most this multiple of its prior's scale or of the series' range, whichever is
larger. The prior has two millionths of its mass beyond."""


def are_bounded(system: StateSpace, events: Events) -> Array:
    """Say whether no size is beyond all reason, as those of events that cancel can be by rounding.

    A vast size would widen its own prior, and so let the next error be vaster still.
    """
    prior, reach = system.priors.events, abs(system.data.response).max()
    limit = _LARGEST * jnp.maximum(reach / prior.size, 1)
    return (events.sizes**2 <= event_variance(system, events.candidates, limit**2)).all()


def _with_rival(
    system: StateSpace, mixture: Mixture, position: Position, uniform: Array
) -> tuple[Position, Array]:
    """Return the position and one from the mixture at the same sigma, along a first axis.

    Their log priors less the mixture's log densities follow.
    """
    params, count = position.params, system.layout.num_initial
    points, proposals = transition.propose(
        system, mixture, position, uniform, position.point[:, None]
    )
    first_scale = len(params.included) - system.layout.num_scales
    model_priors = log_model_priors(system, params)[first_scale:]
    log_priors = jax.vmap(lambda proposal: log_prior(system, proposal, model_priors))(proposals)
    both = jax.tree.map(lambda x: lax.broadcast(x, (2,)), position)
    moved = both.params._replace(
        coefficients=both.params.coefficients.at[:, count:].set(proposals.ratios * params.sigma),
        included=both.params.included.at[:, first_scale:].set(proposals.ratios != 0),
        unknowns=proposals.unknowns,
    )
    return both._replace(params=moved, point=points.T), log_priors - proposals.log_density


@compile_whole
def _visit_events(
    system: StateSpace, both: Position, log_weights: Array, visits: Array, random: tuple
) -> Position:
    """Open a place, choose between `both` positions, make so many visits and draw the sizes."""
    (for_multiples, for_visits, normals), present = random, jax.tree.map(lambda x: x[0], both)
    events, variances = present.params.events, initial_variances(system, present)
    slots = Slots(events.candidates, draw_multiples(for_multiples, system, events), jnp.array(0))
    slots = open_place(slots, for_visits[-1, 1:])[0]

    def weighed(params: Parameters) -> Open:
        moved = at_unknowns(system, params.unknowns)
        model = without_events(params, moved, variances)
        return weigh_place(moved, slots, integrate_events(moved, model, *slots[:2]))

    # A loop over the two compiles the passes once.
    places = lax.map(weighed, both.params)
    log_weights += places.log_volume
    accepted = transition.accepts(for_visits[-1, 0], log_weights[1], log_weights[0])
    position, place = jax.tree.map(lambda x: x[accepted.astype(int)], (both, places))
    system = at_unknowns(system, position.params.unknowns)

    def visit(index: Array, carry: tuple) -> tuple:
        return visit_place(system, for_visits[index], index + 1 < visits, *carry)

    slots, place = lax.fori_loop(0, visits, visit, (slots, place))
    events = sized_events(system, slots, place, normals)
    return position._replace(params=position.params._replace(events=events))


def visited(
    system: StateSpace, mixture: Mixture, visits: Array, position: Position, key: Array
) -> Position:
    """Make the first move, with so many `visits`. With none, the chain stays."""
    room = len(position.params.events.sizes)

    def visit(_: Array, before: Position) -> Position:
        for_rival, for_multiples, for_visits, for_sizes = uniforms(
            key,
            transition.uniform_shapes(system.layout, mixture, 2)[0],
            (MULTIPLE_UNIFORMS, room),
            (MOST_VISITS + 1, MULTIPLE_UNIFORMS + 2),
            (room,),
        )
        random = for_multiples, for_visits, normal(for_sizes)
        both, log_weights = _with_rival(system, mixture, before, for_rival)
        after = _visit_events(system, both, log_weights, visits, random)
        # Rounding can spoil the scores, where an event is millions of times the noise.
        return choose(jnp.isfinite(after.params.events.effect).all(), after, before)

    # A loop that runs once or not at all skips the work under `vmap` too, if no chain needs it.
    return lax.fori_loop(0, jnp.minimum(visits, 1), visit, position)


def _integrate_sizes(
    gram: Array, log_det: Array, used: Array, sizes: Array, scales: Array, variances: Array
) -> tuple[Array, Array, Whitened]:
    """Take the events' columns, which precede the response, out of one proposal's likelihood.

    The response has had their present `sizes` subtracted. Their prior `variances` are in units of
    sigma^2, whereas the squared `scales` of their Student t prior are in the data's units. So as a
    function of sigma, each variance's inverse gamma prior is that of `SIZE_DF` more observations.
    """
    count, others = len(used), len(gram) - len(used) - 1
    order = np.r_[others : others + count, :others, -1]
    prior = (jnp.pad(field * used, (0, others)) for field in (-sizes, 1 / variances))
    rest, block = eliminate_block(add_prior(gram[order[:, None], order], *prior), count, used)
    squares = SIZE_DF * fusible.sum(used * scales / variances)
    log_det += block.log_det + (1 + SIZE_DF) * fusible.sum(used * jnp.log(variances))
    return rest.at[-1, -1].add(squares), log_det, block


class FreeSizes(NamedTuple):
    """The events whose sizes a walk integrates out."""

    slots: Array
    events: Events
    effects: Array
    """Their columns, as rows."""
    scales: Array
    """The squared scales of their sizes' priors."""
    variances: Array
    """The sizes' prior variances given their latent multiples, over the chain's sigma^2."""

    @staticmethod
    def uniform_shapes(events: Events) -> list[tuple[int, ...]]:
        """Return those of the uniforms for the choice, for the multiples, and for the draw."""
        count = min(_INTEGRATED, len(events.sizes))
        return [events.sizes.shape, (MULTIPLE_UNIFORMS, count), (count,)]

    @classmethod
    def chosen(
        cls, system: StateSpace, params: Parameters, for_choice: Array, for_multiples: Array
    ) -> "FreeSizes":
        """Choose some slots at random: those of lasting events first, then the other events."""
        shapes, (candidates, sizes, _) = system.matrices.events, params.events
        lasting = jnp.take(shapes.decay, jnp.take(shapes.source, candidates)) == 1
        priority = jnp.where(candidates >= 0, 1 + lasting, 0) + for_choice
        slots = lax.top_k(priority, for_multiples.shape[1])[1]
        events = Events(candidates[slots], sizes[slots], None)
        scales = event_variance(system, events.candidates, 1.0)
        variances = scales * draw_multiples(for_multiples, system, events) / params.sigma**2
        return cls(slots, events, shapes.columns(events.candidates), scales, variances)

    @property
    def used(self) -> Array:
        return self.events.candidates >= 0

    def given(self, system: StateSpace, events: Events) -> StateSpace:
        """Return the system less all `events`, with the observations that these priors add."""
        return system.with_data(
            response=jnp.where(system.seen, system.data.response - events.effect, 0),
            num_observed=system.data.num_observed + SIZE_DF * self.used.sum(),
        )

    def integrated(
        self, system: StateSpace, filtered: Likelihoods
    ) -> tuple[Array, Array, Whitened]:
        """Return what `_integrate_sizes` does for each proposal. The first is the chain's."""
        # Sigma may change a hundredfold with the scales, while the one-step errors' variance hardly
        # does. So each size's prior variance is held at a fixed multiple of the latter.
        growth = jnp.exp((filtered.log_det - filtered.log_det[0]) / system.data.num_observed)
        held = self.used, self.events.sizes, self.scales
        return jax.vmap(_integrate_sizes, (0, 0, None, None, None, 0))(
            filtered.gram, filtered.log_det, *held, growth[:, None] * self.variances
        )

    def drawn(
        self, params: Parameters, initial: Array, block: Whitened, uniform: Array
    ) -> tuple[Events, Array]:
        """Draw the sizes given the `initial` values. Returns all events, and the sizes' changes."""
        noise, (candidates, sizes, effect) = params.sigma * normal(uniform), params.events
        changes = self.used * transition.draw_eliminated(block, initial, noise)
        moved = sizes.at[self.slots].add(changes), effect + changes @ self.effects
        return Events(candidates, *moved), changes
