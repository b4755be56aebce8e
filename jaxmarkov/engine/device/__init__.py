"""The likelihood as a pure JAX function of a point and of equal, padded blocks of subjects."""
