"""Compiled numerics, one package per stage. Kernels use arrays only: no I/O and no clock."""
