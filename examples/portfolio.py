"""The efficient frontier of a thousand assets, whose risk is a model of ten factors. It is one batch of
QPs."""

import matplotlib.pyplot as plt
import numpy as np

import wlcp_jax as wlcp

rng, assets = np.random.default_rng(0), 1000
loadings = 0.05 * rng.standard_normal((assets, 10)) + 0.15 * (np.arange(10) == 0)
variances, returns = rng.uniform(0.01, 0.09, assets), rng.normal(0.05, 0.02, assets)
appetite, caps = np.geomspace(0.01, 10, 25), np.array([0.005, 0.02, 0.1])

# The holdings add up to 1, and each is between 0 and the cap. The batch has the axes (cap, appetite).
risk = wlcp.LowRank(loadings, variances)
bounds = 0, caps[:, None, None]
result = wlcp.solve_qp(risk, -appetite[:, None] * returns, np.ones((1, assets)), 1, 1, bounds=bounds)
result.raise_for_status()

holdings = np.asarray(result.x)
volatility = np.sqrt(((holdings @ loadings) ** 2).sum(axis=-1) + holdings**2 @ variances)
figure, (frontier, held) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
for cap, x, spread in zip(caps, holdings, volatility, strict=True):
    frontier.plot(spread, x @ returns, ".-", label=f"a cap of {cap:.1%}")
    held.loglog(appetite, (x > 0).sum(axis=1), ".-")
frontier.set(xlabel="volatility", ylabel="expected return")
frontier.legend()
held.set(xlabel="appetite for risk", ylabel="assets held")
figure.savefig("portfolio.png", dpi=90)
