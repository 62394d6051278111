"""The model `general`: one set of weights for every task."""
