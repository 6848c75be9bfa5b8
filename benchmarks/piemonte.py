"""Daily PM10 at 24 stations of Arpa Piemonte (Cameletti et al. 2013) and 10 held out, by one or two AR(1) fields."""

import numpy as np
import pandas as pd
from harness import data_file, describe, options, report, scores, timed, warm_up

import gpmanifold as gm

table = pd.read_csv(data_file(options(__doc__), "piemonte.csv"), parse_dates=["Date"]).dropna(subset="PM10")
covariates, is_train = ["A", "UTMX", "UTMY", "WS", "TEMP", "HMIX", "PREC", "EMI"], table["set"] == "train"
table = table.assign(east=table.UTMX, north=table.UTMY, y=np.log(table.PM10))
table[covariates] = (table[covariates] - table[covariates][is_train].mean()) / table[covariates][is_train].std()
warm_up()


def ours(edge, names):
    mesh = gm.meshes.around(table[["east", "north"]].drop_duplicates(), edge=edge, margin=500)
    terms = {name: gm.Term(mesh, ["east", "north"], over="Date", dynamics="ar1") for name in names}
    fit = gm.fit(terms, table[is_train], "y", covariates=covariates, fixed={"beta": 1})
    return fit, fit.predict(table[~is_train], noise=True)


report("Piemonte, exact Euclidean fit", "range 265, variance 1.82, rho 0.968, noise 0.0334")
for edge, names in ((5, ["pm10"]), (15, ["pm10"]), (5, ["first", "second"])):  # The closest stations are 6 km apart.
    (fit, prediction), seconds = timed(lambda edge=edge, names=names: ours(edge, names))
    label = f"Piemonte, {len(names)} moving, edges of {edge} km: in all"
    report(label, f"{seconds:.1f} s, {scores(prediction, table.y[~is_train])}")
    report("", describe(fit))
