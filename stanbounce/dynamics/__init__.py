"""Bouncy Hamiltonian dynamics: flows, inertia, reflection and integrators. No files, no Stan, no tuning.

The dynamics work in whitened coordinates. The potential `U` is the negative log density there, and a
`gradient` is always that of `U`. Only the names that start with `point` are on the target's own scale, and
`point_gradient` is the gradient of the log density, as Stan gives it.

A surrogate potential `U_sur` drives the flow, and inertia pays for the discrepancy `U_dif = U - U_sur`. The
conserved energy is `U + |velocity|^2 / 2 + sum(inertia)`.
"""
