"""Partnership and birth histories: reading, checking, and what their dates mean."""
