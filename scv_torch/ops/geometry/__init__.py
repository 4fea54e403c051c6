"""Operations on point clouds: finding neighbours, thinning, clustering, and spline kernels."""
