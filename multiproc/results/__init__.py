"""A finished fit as data: its summaries, its draws, and its file."""
