"""The CUDA back end: a schedule as one kernel, built by NVRTC for a GPU or run on the host."""
