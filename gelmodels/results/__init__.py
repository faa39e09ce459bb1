"""The statsmodels Results subclasses, with their summaries, plots and storage."""
