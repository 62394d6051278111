"""The grey denoisers `convex` and `adaptive`, which meet an operator in rounds of ADMM."""
