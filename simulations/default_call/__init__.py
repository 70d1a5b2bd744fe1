"""The size, the warnings and the power of the call that names no method."""
