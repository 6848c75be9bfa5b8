"""902,139 monthly anomalies of the Pacific's temperature (Wikle, Zammit-Mangion and Cressie), AR(1) with β free."""

import numpy as np
from harness import data_file, describe, options, peak_gib, report, timed, warm_up

import gpmanifold as gm

data = np.load(data_file(options(__doc__), "sst_pacific.npz"))
cells, anomalies = data["lonlat"], data["anomaly_millideg"] / 1000
month, cell = np.divmod(np.arange(anomalies.size), len(cells))
warm_up()


def ours(rows):
    term = gm.Term(gm.meshes.around(cells, edge=2, margin=40), "at", over="month", dynamics="ar1")
    return gm.fit(term, {"at": cells[cell[rows]], "month": month[rows]}, anomalies.ravel()[rows])


tenth = timed(lambda: ours(month < 40))[1]
fit, seconds = timed(lambda: ours(month >= 0))
report("Pacific: all the months", f"{seconds:.0f} s, peak {peak_gib():.1f} GiB; {seconds / tenth:.1f}× a tenth of them")
report("", describe(fit))
held = {name: fit.parameters[name] for name in ("kappa", "beta", "variance", "rho", "noise")}
term = gm.Term(gm.meshes.around(cells, edge=2, margin=40), "at", over="month", dynamics="ar1")
errors = []
for last in range(386, 398, 2):  # Two years back is all that a forecast feels.
    rows = (month <= last) & (month > last - 24)
    past = gm.fit(
        term, {"at": cells[cell[rows]], "month": month[rows]}, anomalies.ravel()[rows], fixed=held, intercept=False
    )
    forecast = past.predict({"at": cells, "month": np.full(len(cells), last + 1)})
    errors.append([forecast.rmse(anomalies[last + 1]) ** 2, np.mean((anomalies[last] - anomalies[last + 1]) ** 2)])
report("  a month ahead, six times: RMSE, and persistence's", "{:.3f} and {:.3f} °C".format(*np.mean(errors, 0) ** 0.5))
