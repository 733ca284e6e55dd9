"""The checks, names and starts of what a user passes: rows, or summary statistics."""
