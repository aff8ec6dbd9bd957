"""Reading particular surveys: the built-in ones, and any that a mapping file describes."""
