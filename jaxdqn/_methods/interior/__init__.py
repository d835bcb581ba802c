"""A primal-dual interior-point method with a filter, after Wächter and Biegler (2006).

Each constraint gets a *slack* s, so that the problem is to minimise f(x) with c(x) = s, for v = (x, s) in a
box. The slack of an equality is fixed. A logarithmic *barrier* of weight μ keeps v strictly inside the box,
and each finite side has a *dual* z. An iteration takes a Newton step on the conditions

    ∇f − Jᵀλ = z₋ − z₊ (for x),    λ = z₋ − z₊ (for s),    c = s,    gap·z = μ,

and μ falls whenever they nearly hold. If no step is accepted, *restoration* minimises ½Σ(c − s)² in the place
of f. That is the same Newton system, with a compliance added to every row.

Every test is free of units. Each variable has a length u. A constraint is measured by how much it changes
over those lengths, and f by its *level*, which is the same for the terms of the Lagrangian.

The method only comes near a minimum. `_check/landing.py` finds the point itself.
"""
