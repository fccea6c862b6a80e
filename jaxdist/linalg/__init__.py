"""Trees and their sweeps, sparse LU, the ladder method, and small matrices."""
