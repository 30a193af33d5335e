"""Several series in one model: what is found, how well it forecasts, and what it costs.

    python benchmarks/panels.py [calibration] [planted] [unrelated] [seatbelts] [forecasts]
                                [growth] [nuts]

Everything runs on one core, and times are CPU seconds without compilation.
"""

import json
import sys
import warnings

from common import clock, in_new_process, markdown, peak_gigabytes, timing, use_cores

use_cores(1)

import jax
import numpy as np
import numpyro
import pandas as pd
import panel_models as models
from numpyro.infer import MCMC, NUTS

import smss_jax as smss

numpyro.enable_x64()
warnings.simplefilter("ignore")
SHORT = {"num_chains": 2, "num_warmup": 250, "num_samples": 500, "progress_bar": False}


def calibration(count=150):
    """How often is a statement true, among those with about the same probability?"""
    rng, rows = np.random.default_rng(0), []
    for panel in range(count):
        Y, loads, own = models.from_the_prior(rng)
        result = smss.search_panel(Y, **models.LEVELS_ONLY, **SHORT)
        rows.append((panel, "common", result.common["probability"].item(), loads.any()))
        for name, truth in (("loads", loads), ("own", own)):
            rows += [(panel, name, *each) for each in zip(result.sharing[name], truth, strict=True)]
    table = pd.DataFrame(rows, columns=["panel", "statement", "probability", "true"])
    table["bin"] = pd.cut(table["probability"], [0, 0.1, 0.5, 0.9, 1], include_lowest=True)

    def summary(own):
        # The statements about one panel are dependent, so panels are the units of the error.
        gaps = (own["true"] - own["probability"]).groupby(own["panel"]).sum()
        variance = max((gaps**2).sum(), (own["probability"] * (1 - own["probability"])).sum())
        means = own[["probability", "true"]].mean()
        return pd.Series({"count": len(own), **means, "z": gaps.sum() / np.sqrt(variance)})

    print(table.groupby(["statement", "bin"], observed=True).apply(summary).round(3))


def planted(count=20):
    rng = np.random.default_rng(1)
    results = (smss.search_panel(models.planted(rng), **SHORT) for _ in range(count))
    tables = [result.sharing.loc["level", ["loads", "own"]] for result in results]
    print("Mean probabilities", sum(tables).T.round(2) / count, sep="\n")
    print("Times above a half", sum(1 * (table > 0.5) for table in tables).T, sep="\n")


def unrelated(count=5):
    """The probability of each own component, in a panel and in a search of the series alone."""
    rng, rows = np.random.default_rng(2), []
    twins = {"level": "level_varies", "slope": "slope_varies", "seasonal": "seasonal_present"}
    twins["seasonal_change"] = "seasonal_varies"
    for _ in range(count):
        Y = models.unrelated(rng)
        result = smss.search_panel(Y, **SHORT | {"num_samples": 1500})
        print(result.common["probability"].round(2).to_dict(), file=sys.stderr)
        for name in Y:
            alone = smss.search(Y[name], progress_bar=False)
            # A series has a component in either way: of its own, or as part of a common one.
            drawn = result.idata.posterior.sel(series=name)
            for kind, twin in twins.items():
                has = float(np.maximum(drawn[twin], drawn[f"common_{kind}_present"]).mean())
                rows.append(("Probability", has - alone.inclusion["probability"][twin]))
            ours, theirs = result.forecast(12)[name], alone.forecast(12)
            width = theirs["upper"] - theirs["lower"]
            shifts = (ours["mean"] - theirs["mean"]) / width
            rows += [("Forecast, in widths", each) for each in shifts]
            rows += [("Width", each) for each in (ours["upper"] - ours["lower"]) / width - 1]
    gaps = pd.DataFrame(rows, columns=["of", "gap"]).groupby("of")["gap"]
    print(gaps.agg(median=lambda x: x.abs().median(), largest=lambda x: x.abs().max()).round(3))


def seatbelts():
    Y = models.seat_belts()[["front", "rear"]]
    options = {"log": True, "interventions": {"law": "1983-02"}, "progress_bar": False}
    result = smss.search_panel(Y, **options)
    print(result, result.effects().round(3), sep="\n")
    print(pd.concat({name: smss.search(Y[name], **options).effects() for name in Y}).round(3))


def _scores(actual, past, table):
    """MASE, the scaled score of the 95% interval, and its coverage."""
    unit = past.diff(4).abs().mean()
    actual, (median, lower, upper) = actual.to_numpy(), table.to_numpy().T
    outside = (lower - actual).clip(0) + (actual - upper).clip(0)
    found = abs(actual - median) / unit, (upper - lower + 40 * outside) / unit, outside == 0
    return np.mean(found, axis=1)


def forecasts(length=20, steps=4):
    """Forecast a year of twenty regions from five years, at every second year."""
    nights, rows, columns = models.visitor_nights(), [], ["median", "lower", "upper"]
    for end in range(length + 4, len(nights), 8):
        past, actual = nights.iloc[end - length : end], nights.iloc[end : end + steps]
        result = smss.search_panel(past, log=True, model_prior="beta_binomial", **SHORT)
        table = result.forecast(steps, total=True, quantiles=[0.5])
        joint = {name: table[name].iloc[:, [3, 1, 2]] for name in [*past, "total"]}
        table = smss.search_many(past, steps, log=True, progress_bar=False)
        table = table.query("kind == 'forecast'")
        apart = {name: own[columns] for name, own in table.groupby("series")}
        # Separate searches are independent, so the variance of their total is the sum of theirs.
        centre = sum(own["median"].to_numpy() for own in apart.values())
        reach = np.sqrt(sum(np.diff(own[columns[1:]])[:, 0] ** 2 for own in apart.values())) / 2
        apart["total"] = pd.DataFrame(np.transpose([centre, centre - reach, centre + reach]))
        past, actual = (each.assign(total=each.sum(axis=1)) for each in (past, actual))
        for method, tables in (("search_panel", joint), ("search_many", apart)):
            for name, own in tables.items():
                what = "total" if name == "total" else "regions"
                rows.append((what, method, end, *_scores(actual[name], past[name], own)))
    names = ["of", "method", "origin", "MASE", "interval score", "coverage"]
    means = pd.DataFrame(rows, columns=names).groupby(names[:3]).mean()
    print(means.groupby(names[:2]).mean().round(3))
    gaps = means.xs("search_panel", level=1) - means.xs("search_many", level=1)
    print(
        "Differences over the origins", gaps.groupby("of").agg(["mean", "sem"]).round(3), sep="\n"
    )


def one_size(count, defaults=False):
    """Print the cost of one panel. Called in a process of its own, for the sake of the memory."""
    Y, loads = models.regions(np.random.default_rng(3), count)
    kinds, start = ["level", "seasonal", "noise"], clock()
    smss.search_panel(Y, common=kinds, **SHORT | {"num_warmup": 0, "num_samples": 4})
    compiled = clock()
    result = smss.search_panel(Y, common=kinds, **({"progress_bar": False} if defaults else SHORT))
    sampled = clock()
    result.forecast(12, total=True)
    found = np.array([result.sharing.loc[kind, "loads"] > 0.5 for kind in kinds])
    row = {"Series": count, "Compiling": round(compiled - start), "Fit": round(sampled - compiled)}
    row |= {"Forecast": round(clock() - sampled, 1), "Peak GB": round(peak_gigabytes(), 2)}
    row |= {"Median ESS": round(result.inclusion["ess"].median())}
    print(json.dumps(row | {"Loadings called right": f"{(found == loads).mean():.1%}"}))


def growth():
    print(markdown([in_new_process("panels.py", "--size", count) for count in (20, 60, 200)]))


def nuts(warmup=1000, draws=3000):
    """Effective draws per CPU second of the worst-mixing scale, loading or sigma."""
    y, found = np.log(models.seat_belts().to_numpy()), {}
    for name, kernel in (
        ("SMSS", smss.SMSS(models.with_components)),
        ("NUTS", NUTS(models.for_nuts)),
    ):
        mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False)

        def run(key, mcmc=mcmc):
            mcmc.run(key, y)
            sites = mcmc.get_samples(group_by_chain=True)
            return [sites[site] for site in ("level_scale", "loading_initial", "sigma")]

        compiled = jax.jit(run).lower(key := jax.random.key(0)).compile()
        start = clock()
        quantities = np.concatenate(jax.device_get(compiled(key)), axis=-1)
        found[name] = timing(clock() - start, warmup, np.moveaxis(quantities, -1, 0))
        print(name, found[name])
    ours, theirs = found.values()
    gaps = np.subtract(ours.means, theirs.means) / np.hypot(ours.errors, theirs.errors)
    print(f"Ratio {ours.rate / theirs.rate:.0f}; largest gap {abs(gaps).max():.1f} errors")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--size"]:
        one_size(int(sys.argv[2]), "--defaults" in sys.argv)
    else:
        for each in (calibration, planted, unrelated, seatbelts, forecasts, growth, nuts):
            if each.__name__ in sys.argv[1:] or not sys.argv[1:]:
                each()
