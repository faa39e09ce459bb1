"""Variances, tests, intervals, expectations and resampling."""
