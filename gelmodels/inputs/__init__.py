"""Formulas, alignment, missing values and checks. Pandas and patsy stop here."""
