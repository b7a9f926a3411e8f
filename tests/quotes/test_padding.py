import jax
import numpy as np

import jaxquant as jq


def test_another_number_of_quotes_compiles_nothing(caplog):
    def build(count, knots):
        market = jq.Market(100, jq.Curve(np.arange(1, knots + 1) / 10, np.full(knots, 0.03)))
        strikes = np.linspace(80, 120, count)
        prices = jq.Quotes.from_vols(strikes, 1, 0.2, market).price
        quotes = jq.Quotes.from_prices(strikes, 1, prices, market)[strikes > 90]
        assert not jq.arbitrage(quotes)
        np.testing.assert_allclose(quotes.implied_vol, 0.2, rtol=1e-12)

    build(21, 3)
    with jax.log_compiles():
        build(29, 7)
    assert "Compiling" not in caplog.text
