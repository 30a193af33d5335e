"""Series that ship with the package."""

from importlib.resources import files

import numpy as np
import pandas as pd


def uk_coal() -> pd.Series:
    """Logs of UK coal consumption, 1960Q1 to 1982Q4, the sample of the 2010 paper.

    The file runs on to 1986. Source: Harvey (1989), *Forecasting, Structural Time Series Models
    and the Kalman Filter*, by way of SAS Sample 59685.
    """
    with files("smss_jax").joinpath("data/uk_coal.csv").open() as file:
        coal = pd.read_csv(file, index_col="date", parse_dates=True)["coal"]
    return np.log(coal[:"1982"])


def ground_water() -> pd.Series:
    """The yearly mean ground water level at Seewinkel, Austria, 1967 to 1988.

    Source: Table 1 of Fruehwirth-Schnatter (1992).
    """
    with files("smss_jax").joinpath("data/ground_water.csv").open() as file:
        return pd.read_csv(file, index_col="year")["level"]
