"""Solvers for use inside kernels, where a call to LAPACK would cost more than the work."""
