"""The study of Proietti and Grassi (Tables 1.2 and 1.3), on later vintages of their series.

It reads CSV files of a date and a value from the folder SMSS_DATA. Models are spelt as in the
paper: level, slope, the seasonal scales and trading days vary; the initial slope is present.
"""

from functools import partial

import common
import numpy as np

import smss_jax as smss

STUDY = {
    # The file, the sample, and the paper's best models with one seasonal scale and with six.
    "US.HS": ("us_housing_starts_nsa", "1960-01", "2010-02", "10100", "1011000000"),
    "US.IP": ("us_industrial_production_nsa", "1986-01", "2010-01", "11000", "1101110000"),
    "US.RSt": ("us_retail_sales_nsa", "1992-01", "2008-03", "01100", "0110100000"),
    "US.UR": ("us_unemployment_rate_nsa", "1960-01", "2009-08", "10001", "1001111000"),
    "US.CPI": ("us_cpi_nsa", "1960-01", "2009-08", "11101", "1110000001"),
    "US.IR": ("us_cpi_nsa", "1960-02", "2009-08", "10100", "1011000000"),
    "IT.IP": ("italy_manufacturing_production_nsa", "1990-01", "2010-01", "10100", "1011111000"),
}


def report(name, y, seasonal, printed):
    holidays = ["easter", "labor_day"] if name.startswith("US") else ["easter"]
    search = partial(
        smss.search,
        y,
        seasonal=seasonal,
        trading_days=True,
        holidays=holidays,
        keep=["seasonal", "trading_days", *holidays],
        slab=1,
        progress_bar=False,
    )
    result = search(num_warmup=500, num_samples=1000)
    if "Warning" in result.summary():
        result = search(num_warmup=1000, num_samples=3000)
    order = [*result.inclusion.index[1:], "slope_present"]
    spelt = result.models[order].astype(str).agg("".join, axis=1)
    best = result.dic(min_draws=50).iloc[0]
    per_chain = np.mean(common.indicators(result), axis=2)
    agree = "no" if "Warning" in result.summary() else "yes"
    theirs = result.models.probability[spelt == printed].sum()
    print(
        f"| {name} | `{spelt[0]}` | {best.probability:.2f} | {best.dic:.0f} | `{printed}` | "
        f"{theirs:.2f} | {result.inclusion.probability['trading_days_varies']:.2f} | "
        f"{np.ptp(per_chain, axis=1).max():.2f} | {agree} |",
        flush=True,
    )


if __name__ == "__main__":
    for index, seasonal in enumerate(["trigonometric", "harmonics"]):
        print(f"\n{seasonal}: series, best model, its probability and DIC, the paper's best model,")
        print("its probability here, trading days vary, largest gap between chains, converged")
        for name, (file, first, last, *printed) in STUDY.items():
            y = np.log(common.table(file).iloc[:, 0])
            report(name, (y.diff() if name == "US.IR" else y)[first:last], seasonal, printed[index])
