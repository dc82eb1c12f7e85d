"""The CUDA back end: a scalar program through Dr.Jit, which also runs it on a CPU, through LLVM."""
