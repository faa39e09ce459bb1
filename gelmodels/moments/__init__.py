"""What is estimated: moment conditions, and the views that wrap one in another."""
