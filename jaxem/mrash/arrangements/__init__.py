"""Checked input, arranged on the host for a design, and the way back to the user's terms."""
