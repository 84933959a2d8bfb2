"""Sparse logistic regression under the bridge prior."""
