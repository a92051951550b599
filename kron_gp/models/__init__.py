"""`GridGP` and its posteriors."""
