"""The measured Hessian: as a matrix for a small problem, and by its products for a large one."""
