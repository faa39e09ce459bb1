"""The statsmodels Model subclasses: they take input, pick an estimator and wrap its result."""
