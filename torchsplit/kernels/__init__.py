"""Numba loops over plain arrays. Each does on the CPU what a definition elsewhere does in PyTorch.

Importing any of these modules loads Numba, so their callers import them on first use.
"""
