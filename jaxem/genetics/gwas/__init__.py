"""From association results and a reference panel to weights."""
