"""The tabulated map, for latent values whose Laplace approximation changes smoothly with a few parents.

The conditional map must find the model's exact form. This one needs none, so it suits a latent Gaussian
process or a non-linear mean. But it is only approximate, and takes up to thousands of evaluations.
"""
