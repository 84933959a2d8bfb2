"""The conditional map, which whitens a model's latent values given its hyperparameters, and its fit.

Probes of the gradient find a model of this form, where `u` are the latent values and `t` the *parents*:

    U(u | t) = sum(p * u^2) / 2 + sum over m of w[m](t) * (v' A[m] v / 2 - h[m]' v),    v = T(t) u

`T` scales and correlates the non-centred effects, whose prior precisions are `p` (`scaling.py`). The weights
`w` are the precisions of centred priors and of noise (`weights.py`). The sparse matrices `A` are curvatures
(`curvature.py`). That is exact for a linear Gaussian model, and a Laplace approximation for any other.

`form.py` first peels off what would hide that form: bounds, the sums of a non-centred series or the
scales of a centred horseshoe, and a soft sum-to-zero constraint.
A curvature that is too dense is cut into blocks (`blocks.py`).
"""
