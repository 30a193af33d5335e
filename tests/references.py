"""Posterior model probabilities, computed without the library.

They come from dense covariance matrices and importance sampling over the scales. Keys spell the
indicators; models that are left out have a probability below 0.0001.
"""

import numpy as np

from smss_jax.posterior.convergence import diagnose

BASIC = ["slope_present", "seasonal_present", "level_varies", "slope_varies", "seasonal_varies"]
CALENDAR = [
    "slope_present",
    "level_varies",
    "slope_varies",
    "seasonal_varies",
    "trading_days_varies",
]

UK_COAL_SLAB_1 = {
    "01010": 0.43242,
    "01011": 0.1191,
    "01100": 0.0276,
    "01101": 0.01074,
    "01110": 0.07854,
    "01111": 0.02541,
    "11000": 0.00017,
    "11010": 0.04876,
    "11011": 0.01363,
    "11100": 0.16979,
    "11101": 0.05806,
    "11110": 0.01177,
    "11111": 0.00399,
}
UK_COAL_SLAB_100 = {
    "01010": 0.7639,
    "01011": 0.00747,
    "01100": 0.13938,
    "01101": 0.00166,
    "01110": 0.0199,
    "01111": 0.00021,
    "11010": 0.00939,
    "11100": 0.05698,
    "11101": 0.00063,
    "11110": 0.00035,
}
UK_COAL_DEFAULT = {
    "01010": 0.39935,
    "01011": 0.04255,
    "01100": 0.00813,
    "01101": 0.00115,
    "01110": 0.08597,
    "01111": 0.01039,
    "11010": 0.2332,
    "11011": 0.02471,
    "11100": 0.10901,
    "11101": 0.01352,
    "11110": 0.06418,
    "11111": 0.00784,
}
AIR_PASSENGERS_DEFAULT = {
    "01100": 0.00034,
    "01101": 0.00396,
    "01110": 0.00611,
    "01111": 0.18515,
    "11100": 0.02699,
    "11101": 0.45428,
    "11110": 0.01135,
    "11111": 0.31182,
}
AIR_PASSENGERS = {
    "00110": 0.00277,
    "01110": 0.0179,
    "01111": 0.00067,
    "10110": 0.00084,
    "11000": 0.00127,
    "11010": 0.90605,
    "11011": 0.03354,
    "11110": 0.03537,
    "11111": 0.00134,
}

# Table 3 of Fruehwirth-Schnatter and Wagner (2010): log evidences by B0, counting up in BASIC.
TABLE_3 = {
    1: [
        -87.83, -85.65, -39.89, 16.32, -40.88, 14.60, -42.23, 15.00,
        -80.60, -83.73, 28.68, 27.42, 25.93, 25.00, 26.99, 25.87,
        -37.81, 8.05, -42.15, 14.33, -39.92, 16.26, -44.44, 13.39,
        20.86, 18.63, 26.50, 25.24, 27.75, 26.69, 25.05, 23.98,
    ],
    100: [
        -87.83, -87.95, -42.19, 11.83, -43.15, 10.30, -46.85, 8.25,
        -87.00, -92.42, 26.67, 22.06, 24.97, 20.56, 23.04, 18.51,
        -40.12, 3.51, -46.76, 7.54, -44.51, 9.56, -51.34, 4.35,
        16.70, 11.68, 22.28, 17.66, 24.08, 19.60, 18.96, 14.46,
    ],
}  # fmt: skip

TREND = ["slope_present", "level_varies", "slope_varies"]
LINZ = [*BASIC[:2], "law_present", *BASIC[2:]]

# These use the true likelihood, with no mixture.
PURSE_SNATCHINGS = {"010": 0.96562, "011": 0.00842, "110": 0.02555, "111": 0.00038}
LINZ_CHILDREN = {
    "000000": 0.02175,
    "000001": 0.00585,
    "000010": 0.00024,
    "000011": 0.0001,
    "000100": 0.00626,
    "000101": 0.00245,
    "001000": 0.52789,
    "001001": 0.24396,
    "001010": 0.00022,
    "001011": 0.00011,
    "001100": 0.01029,
    "001101": 0.00478,
    "010000": 0.00444,
    "010001": 0.00015,
    "010100": 0.00128,
    "011000": 0.15614,
    "011001": 0.0049,
    "011100": 0.00299,
    "100000": 0.0023,
    "100001": 0.00104,
    "101000": 0.00111,
    "101001": 0.00053,
    "110000": 0.00048,
    "111000": 0.00031,
}
TOKYO_RAINFALL = {"010": 0.98556, "011": 0.00162, "110": 0.01276}


def excess(result, reference, accuracy, names=BASIC):
    """The largest error of a model or inclusion probability, over what chance allows.

    That is four Monte Carlo standard errors, plus the stated accuracy of the reference.
    """
    draws = np.stack([result._draws.indicators[name] for name in names], axis=-1)
    bits = np.array([[int(bit) for bit in key] for key in reference])
    probabilities = np.array(list(reference.values()))
    events = [((draws == row).all(-1), p) for row, p in zip(bits, probabilities, strict=True)]
    events += [(draws[..., i] == 1, probabilities @ bits[:, i]) for i in range(len(names))]
    return max(
        abs(event.mean() - p) / (4 * event.std() / np.sqrt(diagnose(event)[0]) + accuracy)
        for event, p in events
    )
