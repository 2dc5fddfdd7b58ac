# Only for other kernels: see reduction.pxd.
