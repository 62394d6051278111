"""Runs whose iterations are taken by the CPU kernels, and the one place where they are chosen."""
