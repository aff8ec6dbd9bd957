"""The built-in models of partnerships and births, and what adapts them to a user's histories."""
