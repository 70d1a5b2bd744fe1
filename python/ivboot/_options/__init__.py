"""The options of a fit, each declared once, and the checks of arguments that every layer uses."""
