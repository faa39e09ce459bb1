"""The estimators: moments in, a frozen Estimate out."""
