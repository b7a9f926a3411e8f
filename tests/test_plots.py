"""That plots of realistic size can be read. `risk/test_compare.py` checks the numbers they show."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxquant as jq

DAYS = pd.bdate_range("2024-01-02", periods=40)
FITS = {"flat": [SimpleNamespace(model=jq.BlackScholes(0.2), converged=True)] * 40}


def axes():
    return Figure(figsize=(7, 4.2)).subplots()


@pytest.mark.parametrize("dates", [dict.fromkeys(DAYS.date), DAYS.strftime("%Y-%m-%d")])
def test_the_dates_of_a_history_do_not_overlap(dates):
    ax = jq.plot.parameter_history(FITS, "sigma", dates=dates, ax=axes())
    assert list(ax.lines[0].get_xdata()) == list(DAYS)
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(boxes) > 2 and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_history_needs_a_date_for_each_fit():
    with pytest.raises(ValueError, match="39 dates, but flat has 40 fits"):
        jq.plot.parameter_history(FITS, "sigma", dates=DAYS[1:], ax=axes())


def test_a_vega_on_a_few_quotes_of_a_large_chain_sets_the_scale_and_is_on_top():
    quotes = jq.Quotes.from_vols(np.linspace(80, 120, 400), 1.0, 0.2, jq.Market(100))
    vega = np.zeros(400)
    vega[200:202] = -300, 100
    dots = jq.plot.vega_by_quote(quotes, vega, ax=axes()).collections[-1]
    assert dots.get_clim() == (-3, 3) and dots.get_array()[-1] == -3
    assert dots.get_offsets()[-1, 0] == np.asarray(quotes.strike)[200]


def test_large_profits_are_written_in_full():
    legend = jq.plot.hedging_errors([0.0, 2520.0], ax=axes()).get_legend()
    assert legend.get_texts()[0].get_text() == "Hedge: mean 1,300, deviation 1,300"
