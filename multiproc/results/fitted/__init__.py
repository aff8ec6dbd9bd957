"""What a finished fit consists of, and its file."""
