import jax
import numpy as np
import pytest

import jaxquant as jq
from jaxquant._cli import study
from jaxquant._models.one_of import OneOf

pytestmark = pytest.mark.slow
MODELS = study.starting_models(0.25)


@pytest.mark.parametrize("index", range(len(MODELS)), ids=list(MODELS))
def test_the_shared_simulation_gives_each_model_its_own_prices(index):
    models, method = tuple(MODELS.values()), jq.MonteCarlo(jax.random.key(3), 500)
    # Quarterly dates leave the number of steps to the model.
    products = [jq.Lookback(1.0, 4), jq.Asian(100.0, 1.0, 4)]
    market = jq.Market(100.0, 0.03, cash_dividends=jq.Dividends([0.4], [2.0], "spot"))
    shared = jq.estimate(OneOf(models, np.asarray(index)), products, market, method)
    alone = jq.estimate(models[index], products, market, method)
    np.testing.assert_allclose(jax.tree.leaves(shared), jax.tree.leaves(alone), rtol=1e-6)
