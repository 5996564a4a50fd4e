"""Compiling the kernels, and keeping their machine code."""
