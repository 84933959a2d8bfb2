"""What comes after sampling: predictions, marginal likelihoods, and the way in from R."""
