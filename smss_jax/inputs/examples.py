"""Series that ship with the package."""

from importlib.resources import files

import numpy as np
import pandas as pd


def example(name: str = "uk-coal") -> pd.Series:
    """Load a series that ships with the package.

    Args:
        name: "uk-coal" is the quarterly coal consumption of the UK's other final users, 1960 to
            1986, from Harvey (1989) by way of SAS Sample 59685. "ground-water" is the yearly mean
            level at Seewinkel, Austria, 1967 to 1988, from Fruehwirth-Schnatter (1992, Table 1).

    Returns:
        The values, by date or by year.

    Examples:
        >>> len(smss.example("uk-coal"))
        108
    """
    if name not in (names := ("uk-coal", "ground-water")):
        raise ValueError(f"The examples are {list(names)}, not {name!r}.")
    with files("smss_jax").joinpath(f"data/{name.replace('-', '_')}.csv").open() as file:
        return pd.read_csv(file, index_col=0, parse_dates=name == "uk-coal").iloc[:, 0]


def uk_coal() -> pd.Series:
    """Return the logs of UK coal consumption up to 1982, the sample of the 2010 paper."""
    return np.log(example("uk-coal")[:"1982"])
