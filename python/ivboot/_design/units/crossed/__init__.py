"""Clusters that cross a large fixed effect, and that no few coordinates can hold."""
