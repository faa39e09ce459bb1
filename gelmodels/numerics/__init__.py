"""The dual solver, optimisers, derivatives and the kernel smoother."""
