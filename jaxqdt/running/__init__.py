"""Arrays in, arrays out: the kernels mapped over points, and what is reduced from them. Nothing here decides."""
