"""The augmented Lagrangian of Hestenes, Powell and Rockafellar, for problems too large for matrices.

With multipliers λ and a definite *weight* W, and with s the nearest point to c − λ/ρ within the limits,

    φ(x) = f − λᵀ(c − s) + ½(c − s)ᵀW(c − s),    ∇φ = ∇f − Jᵀz,    z = λ − W(c − s).

W is a diagonal ρ, and may have a further part for the equalities. Any method for bounds minimises φ, and then
z becomes the new λ. The *gap* ½(c − s)ᵀW(c − s) is what that change is worth in f. Where it falls slowly, W
grows. `weights.py` measures W, and `newton.py` shortens the way once the active constraints are known.

A feasible point has f ≥ φ. So one at which f equals a minimum of φ, to rounding, is a constrained minimum.
That is the test: the usual check confirms the minimum of φ, and a projection finds the feasible point.
There the Lagrangian itself must be stationary too.
"""
