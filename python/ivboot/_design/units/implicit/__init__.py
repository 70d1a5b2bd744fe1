"""Clusters held without their blocks. See "Implicit blocks" in docs/algebra.md."""
