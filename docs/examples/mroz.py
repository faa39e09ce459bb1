"""The return to schooling of married women, by empirical likelihood."""

import gelmodels as gm

formula = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc + huseduc]"
print(gm.GELModel.from_formula(formula, gm.datasets.load_mroz(), discrepancy="el").fit().summary())
