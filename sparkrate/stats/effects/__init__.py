"""Random effects: their marginal likelihoods and posteriors."""
