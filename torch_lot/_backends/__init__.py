"""The backends other than torch. Each declares the passes that it replaces, and `choice` puts them in a chain."""
