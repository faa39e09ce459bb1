"""IV quantile regression by local EL, on data with 5% gross outliers. The slope is 1."""

import numpy as np
import pandas as pd

import gelmodels as gm

rng = np.random.default_rng(0)
z1, z2, u, v = rng.standard_normal((4, 1000))
x = z1 + z2 + v
y = 1 + x + 0.6 * v + 0.8 * u + (rng.random(1000) < 0.05) * 50 * np.exp(z1)
data = pd.DataFrame({"y": y, "x": x, "z1": z1, "z2": z2})
instruments = np.column_stack([np.ones(1000), z1, z2])


def quantile_moments(tau):
    def moments(params, data):
        below = data["y"].to_numpy() <= params[0] + params[1] * data["x"].to_numpy()
        return instruments * (below - tau)[:, None]

    return moments


fits = {"2SLS": gm.GMMModel.from_formula("y ~ [x ~ z1 + z2]", data).fit(method="onestep")}
for tau in (0.25, 0.5, 0.75):
    model = gm.GELModel.from_moments(quantile_moments(tau), data, ["Intercept", "x"])
    fits[f"quantile {tau}"] = model.fit(method="local")

rows = {
    name: [res.params["x"], res.bse["x"], *res.conf_int(method="lr").loc["x"]]
    for name, res in fits.items()
}
table = pd.DataFrame(rows, index=["slope", "se", "ratio interval from", "to"]).T
print(table.to_csv(index_label="fit", float_format="%.3f"), end="")
