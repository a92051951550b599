"""The models and their posteriors."""
