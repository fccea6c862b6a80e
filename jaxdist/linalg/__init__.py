"""Trees and their sweeps, sparse LU, clusters, and small matrices."""
