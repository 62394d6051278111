"""Restoring the files that users have."""
