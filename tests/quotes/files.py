"""A small chain and a small matrix with known answers, as rows of text."""

import csv
import datetime

import numpy as np
from scipy.stats import norm

SPOT, RATE, DIVIDEND = 2000.0, 0.04, 0.015
TODAY = datetime.date(2024, 3, 4)
EXPIRIES = [datetime.date(2024, 6, 21), datetime.date(2024, 12, 20)]
STRIKES = [1800, 1900, 1950, 2050, 2100, 2200]
HEADER = ["date", "spot", "expiry", "type", "strike", "bid", "ask"]


def smile(strike):
    return 0.2 - 0.1 * np.log(strike / SPOT)


def forward(T):
    return SPOT * np.exp((RATE - DIVIDEND) * T)


def sides(expiry, strike, sign):
    """The bid and the ask."""
    T = (expiry - TODAY).days / 365
    F, s = forward(T), smile(strike) * np.sqrt(T)
    d = np.log(F / strike) / s + s / 2
    mid = np.exp(-RATE * T) * sign * (F * norm.cdf(sign * d) - strike * norm.cdf(sign * (d - s)))
    return [f"{mid - 0.25:.6f}", f"{mid + 0.25:.6f}"]


def contracts():
    return [(e, k, s) for e in EXPIRIES for k in STRIKES for s in (1, -1)]


def chain(spell=str):
    rows = [
        [spell(TODAY), "2000.0", spell(e), "C" if s > 0 else "P", str(k), *sides(e, k, s)]
        for e, k, s in contracts()
    ]
    return [HEADER, *rows]


def matrix(scale=1):
    body = [[str(e), *(f"{scale * smile(k):.8f}" for k in STRIKES)] for e in EXPIRIES]
    return [["expiry", *map(str, STRIKES)], *body]


def write(folder, rows, separator=",", encoding="utf-8", name="quotes.csv"):
    with open(folder / name, "w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=separator).writerows(rows)
    return folder / name
