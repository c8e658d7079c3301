"""Running the kernels over many points: blocks, threads, devices, clusters and the store."""
