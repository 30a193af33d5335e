"""How time and memory grow with the size of a job, and what a second core gives.

python benchmarks/scale.py [cores] [growth] [long]

Each figure comes from a process of its own. Times are wall times, after a call that compiles.
"""

import itertools
import json
import sys
import time
import warnings

import common
import numpy as np

USUAL = {
    "length": 200,
    "draws": 1000,
    "series": 0,
    "period": 4,
    "cores": 2,
    "repeats": 3,
    "family": "gaussian",
}


def seasonal_model(y, period):
    import numpyro
    import numpyro.distributions as dist

    import smss_jax as smss

    sigma = smss.noise("sigma", 1.0)
    maybe = smss.SpikeSlab(sigma)
    mean = smss.level("level", len(y), initial=smss.Flat(), scale=maybe)
    mean += smss.seasonal("seasonal", len(y), period, initial=maybe, scale=maybe)
    numpyro.sample("y", dist.Normal(mean, sigma), obs=y)


def measure(length, draws, series, period, cores, repeats, family):
    common.use_cores(cores)
    import smss_jax as smss

    steps, noise = np.random.default_rng(0).normal(size=(2, max(series, 1), length))
    panel = 0.3 * steps.cumsum(1) + noise + np.sin(2 * np.pi * np.arange(length) / period)

    def job(count, draws):
        options = {"num_warmup": draws // 2, "num_samples": draws, "progress_bar": False}
        if series:
            return smss.search_many(dict(enumerate(panel[:count])), 8, period=period, **options)
        if period != USUAL["period"]:
            return smss.fit(seasonal_model, panel[0], period, **options)
        return smss.search(panel[0], period, family=family, **options)

    job(1, 4)
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        job(series, draws)
        seconds.append(time.perf_counter() - start)
    print(json.dumps([np.median(seconds), common.peak_gigabytes()]))


def measure_long(entry_point, frequency, length):
    """A default fit, its components and a forecast of a simulated series, on one core."""
    common.use_cores(1)
    import pandas as pd

    import smss_jax as smss

    steps, noise, swings = np.random.default_rng(0).normal(size=(3, length))
    short, long = (7, 365.25) if frequency == "D" else (24, 168)
    angles = 2 * np.pi * np.arange(length)
    y = 0.1 * steps.cumsum() + noise + 2 * np.sin(angles / long)
    y += (2 + 0.02 * swings.cumsum()) * np.sin(angles / short)
    y = pd.Series(y, pd.date_range("2010", periods=length, freq=frequency))
    for run in ({"num_samples": 4, "num_warmup": 0, "num_chains": 1}, {}):
        start = time.process_time()
        result = getattr(smss, entry_point)(y, progress_bar=False, **run)
        result.components(), result.forecast(12)
    print(json.dumps([time.process_time() - start, common.peak_gigabytes()]))


def long():
    rows = []
    series = ("Ten years of days", "D", 3652), ("A year of hours", "h", 8760)
    for entry_point, (name, frequency, length) in itertools.product(("search", "auto"), series):
        (half, _), (whole, peak) = (
            common.in_new_process("scale.py", json.dumps([entry_point, frequency, n]))
            for n in (length // 2, length)
        )
        figures = {
            "CPU seconds": f"{whole:.0f}",
            "Half as long": f"{half:.0f}",
            "Peak GB": f"{peak:.2f}",
        }
        rows.append({"Series": name, "Call": f"`{entry_point}`"} | figures)
        print(rows[-1], file=sys.stderr, flush=True)
    print(common.markdown(rows))


def run(**changes):
    return common.in_new_process("scale.py", json.dumps(USUAL | changes))


def cores():
    jobs = {
        "one search": {"draws": 2000},
        "16 series": {"series": 16, "draws": 350},
        # Student t noise rules out the batched sampler.
        "one search by the Gibbs sweep": {"draws": 2000, "family": "student_t"},
    }
    for name, job in jobs.items():
        ratios = [run(cores=1, **job)[0] / run(cores=2, **job)[0] for _ in range(2)]
        print(f"{name}: two cores give {np.round(ratios, 2)} times the throughput", flush=True)


def growth():
    studies = [
        ("length", (200, 2000), {"draws": 500}),
        ("length", (5000, 50_000), {"draws": 100, "repeats": 1}),
        ("draws", (1000, 10_000), {"repeats": 1}),
        ("series", (10, 100), {"draws": 350, "length": 100, "repeats": 1}),
        ("period", (8, 80), {"draws": 100, "length": 240, "repeats": 1}),
    ]
    rows = []
    for name, sizes, rest in studies:
        (before, low), (after, high) = (run(**{name: size}, **rest) for size in sizes)
        rows.append(
            {
                "Tenfold": f"{name}, {sizes[0]:,} to {sizes[1]:,}",
                "Draws": "" if name == "draws" else rest["draws"],
                "Seconds": f"{before:.2g} to {after:.2g}",
                "Power": f"{np.log10(after / before):.2f}",
                "Peak GB": f"{low:.2f} to {high:.2f}",
            }
        )
    print(common.markdown(rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ["cores", "growth", "long"]:
        if part.startswith("{"):
            measure(**json.loads(part))
        elif part.startswith("["):
            measure_long(*json.loads(part))
        else:
            {"cores": cores, "growth": growth, "long": long}[part]()
