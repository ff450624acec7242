"""All that extends Numba: how kernels are compiled, vectors of particles, and the way to the arrays and to MPI."""
