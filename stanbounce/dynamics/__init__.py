"""Bouncy Hamiltonian dynamics: flows, inertia, reflection and integrators. No files, no Stan, no tuning."""
