"""Find the sites that observe a model's components, and check that they are linear in them."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from smss_jax._jax import Values, is_traced
from smss_jax.model.distributions import unwrap
from smss_jax.model.families import families_of
from smss_jax.tracing.linearity import MAGNITUDES, WORDS, close
from smss_jax.tracing.panel.observed import Source, find_sources, other_facts, read_rows
from smss_jax.tracing.panel.running import Run, Runner
from smss_jax.tracing.panel.sparsity import Outputs, Sparsity
from smss_jax.tracing.probing import Fact, changed_facts
from smss_jax.tracing.recording import Call
from smss_jax.tracing.stand_ins import CLOSED_OVER


class Survey(NamedTuple):
    """A model whose rows are known to be linear in its components."""

    sparsity: Sparsity
    runs: tuple[Run, ...]
    """Runs with all paths at zero, at three sets of random values of the sites."""

    @property
    def outputs(self) -> Outputs:
        return self.sparsity.outputs

    @property
    def runner(self) -> Runner:
        return self.outputs.runner

    @property
    def sources(self) -> tuple[Source, ...]:
        return self.outputs.sources


def _check_components(runner: Runner, runs: Sequence[Run]) -> None:
    """Refuse components that a model of several series cannot have."""
    if not any(sketch.declared.sites for sketch in runner.sketches.values()):
        raise ValueError(
            "The model has no components with a prior. Build the means of its series from "
            "smss.level, smss.slope and the like, or use NUTS."
        )
    if any(run.invocations.keys() != runner.sketches.keys() for run in runs):
        raise ValueError("The model's components change with its sites, which only numbers may.")
    for name, sketch in runner.sketches.items():
        definition = sketch.declared.definition
        if any(x and x.law.traits.fractional for x in (definition.initial, definition.scale)):
            raise ValueError(
                f"'{name}' has a Fractional prior, which is made from the likelihood of one "
                "series. In a model of several, use SpikeSlab."
            )
    if any(sketch.held for sketch in runner.sketches.values()):
        (other := Runner(runner.call))(runs[-1].latent)
        for name, sketch in runner.sketches.items():
            pairs = zip(sketch.held.values(), other.sketches[name].held.values(), strict=True)
            if not all(np.array_equal(*pair) for pair in pairs):
                raise ValueError(
                    f"A site of '{name}' is conditioned on the value of another site. Pass that "
                    "value to the component as an argument."
                )


def _observed_sites(runner: Runner, run: Run) -> list[str]:
    """Return the sites that depend on the components, or refuse anything else that does."""
    rng, base, changed = np.random.default_rng(0), other_facts((), run), dict[Fact, None]()
    for size in MAGNITUDES:
        paths = {
            name: size * (rng.lognormal if each.volatility else rng.normal)(size=each.shape)
            for name, each in runner.sketches.items()
        }
        changed |= dict.fromkeys(changed_facts(base, other_facts((), runner(run.latent | paths))))
    for name, what in changed:
        if name in run.latent:
            raise ValueError(
                f"The site '{name}' depends on the components but has no data. Pass obs=y, with "
                "NaN or obs_mask for missing values, and give other sites priors that do not "
                "involve components."
            )
        if name in runner.sketches and not (runner.sketches[name].is_loading and what == "common"):
            raise ValueError(
                f"The {what.split('.')[0]} of '{name}' depends on other components. For an unknown "
                "multiple of a shared component, use smss.loading."
            )
    if not (found := [name for name in run.record.sites if any(name == k for k, _ in changed)]):
        raise ValueError(
            "No observed site depends on the components. Add them up as the mean of "
            "numpyro.sample('y', dist.Normal(mean, sigma), obs=y)."
        )
    return found


class _Probes:
    """Comparisons of the outputs with their linearisation, at given values of the sites."""

    def __init__(self, sparsity: Sparsity, run: Run) -> None:
        self.sparsity, self.outputs, self.run = sparsity, sparsity.outputs, run
        self.offset, self.derivatives = sparsity.derivatives(run.latent)
        self.low, self.high = np.full((2, self.outputs.size), [[-np.inf], [np.inf]])
        for source in self.outputs.sources:
            reach = source.family.reach(unwrap(run.record.sites[source.name].fn).fn)
            self.low[source.rows], self.high[source.rows] = reach
        self.data = read_rows(self.outputs.sources, run.record)[1]

    def _run(self, inputs: np.ndarray) -> Run:
        """Run the model at these paths, and refuse it if more than the predictors have changed."""
        outputs = self.outputs
        run = outputs.runner(self.run.latent | outputs.contributions(inputs))
        with np.errstate(all="ignore"):
            data = read_rows(outputs.sources, run.record)[1]
        for source in outputs.sources:
            names = "value", source.family.size_name, "dispersion"
            for what, old, new in zip(names, self.data, data, strict=True):
                if not np.array_equal(old[source.rows], new[source.rows], equal_nan=True):
                    raise ValueError(
                        f"The {what} of '{source.name}' depends on the components. They may enter "
                        "only the means of observed sites."
                    )
        return run

    def faults(self, among: Collection[str]) -> np.ndarray:
        """Mark the outputs that are not linear in these components."""
        outputs, (rows, inputs, places) = self.outputs, self.sparsity.entries
        paths, linked = outputs.paths, np.isfinite(self.high)
        chosen = np.repeat([x.component in among for x in paths], [x.length for x in paths])
        bad, usable = self.sparsity.steep.copy(), np.isfinite(self.offset)
        tolerance = np.sqrt(np.finfo(self.derivatives.dtype).eps)
        for size in MAGNITUDES:
            values = size * chosen * self.sparsity.rng.standard_normal(outputs.num_inputs)
            terms, actual = self.derivatives[places] * values[inputs], outputs.of(self._run(values))
            expected = self.offset + np.bincount(rows, terms, outputs.size)
            sizes = np.abs(self.offset) + np.bincount(rows, np.abs(terms), outputs.size) + linked
            # Through a link, eta is exact only in a range, and only to the rounding of 1.
            exact = (self.low < expected) & (expected < self.high) & (sizes < 4 * -self.low)
            with np.errstate(invalid="ignore"):
                bad |= usable & exact & ~(np.abs(actual - expected) <= tolerance * sizes)
            if size <= 1:
                bad |= ~usable & np.isfinite(actual)
        return bad

    def check_finite(self) -> None:
        """Refuse a predictor that is not finite, whatever the components are."""
        outputs = self.outputs
        values = outputs.of(self._run(np.full(outputs.num_inputs, 1e-3)))
        if (bad := ~np.isfinite(values) & ~(outputs.logged & (values == -np.inf))).any():
            raise ValueError(
                f"{outputs.describe(bad.argmax())} is not finite. Only the observed series may "
                "have gaps: fill in what is added to or multiplies the components."
            )

    def refusal(self, output: int) -> ValueError:
        """Return the error for an output that is not linear, with the components that spoil it."""
        outputs, names, moving = self.outputs, [], []
        everything = self.sparsity.rng.uniform(0.5, 1, outputs.num_inputs)
        base = outputs.of(self._run(everything))[output]
        for name in dict.fromkeys(path.component for path in outputs.paths):
            values = outputs.contributions(everything)
            values[name] = values[name] / 2
            if not close(outputs.of(outputs.runner(self.run.latent | values))[output], base, base):
                moving.append(name)
                names += [name] * bool(self.faults([name])[output])
        links = [source.family.link for source in outputs.sources if output in source.rows]
        remedy = WORDS[{"probit": "logit"}.get(link := [*links, "identity"][0], link)][1]
        return ValueError(
            f"{outputs.describe(output)} is not linear in "
            f"{' and '.join(map(repr, names or moving)) or 'the components'}. Components may only "
            f"be added, and multiplied by known values, by sites or by smss.loading; {remedy}."
        )


def _other_family(source: Source, run: Run) -> Source:
    """Return the source with the next link that its distribution may have, if there is one."""
    families = families_of(unwrap(run.record.sites[source.name].fn).fn)
    return source._replace(family=families[-1]) if families else source


def survey(call: Call) -> Survey:
    """Find how a model's rows depend on its components, or refuse it."""
    if is_traced(call.args, dict(call.kwargs)):
        raise TypeError(
            "A model of several series needs arguments whose values are known. Do not pass them "
            "through jit or vmap, and leave jit_model_args=False."
        )
    runner = Runner(call)
    runs = tuple(runner({}, seed) for seed in range(3))
    if is_traced([(site.fn, site.value) for site in runs[0].record.sites.values()]):
        raise TypeError(CLOSED_OVER)
    _check_components(runner, runs)
    distinct = runs if runs[0].latent else runs[:1]
    names = {name for run in distinct for name in _observed_sites(runner, run)}
    sources = find_sources([x for name, x in runs[0].record.sites.items() if name in names])
    while True:
        sparsity = Sparsity(Outputs(runner, sources, runs[0]), runs[0].latent)
        for run in distinct:
            (probes := _Probes(sparsity, run)).check_finite()
            if (bad := probes.faults(runner.sketches)).any():
                break
        else:
            return Survey(sparsity, runs)
        others = tuple(_other_family(x, run) if bad[x.rows].any() else x for x in sources)
        if all(a.family == b.family for a, b in zip(others, sources, strict=True)):
            raise probes.refusal(int(bad.argmax()))
        sources = others


def facts_at(model: Survey, values: Mapping[str, Values]) -> dict[Fact, np.ndarray]:
    """Return all arrays of a run. Those of the rows are under an empty name."""
    run = model.runner(values)
    with np.errstate(all="ignore"):
        eta, data = read_rows(model.sources, run.record)
    rows = {("", key): value for key, value in (data._asdict() | {"eta": eta}).items()}
    return other_facts(model.sources, run) | rows
