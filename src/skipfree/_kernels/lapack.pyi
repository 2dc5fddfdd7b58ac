# Only for other kernels: see lapack.pxd.
