"""The classes that users hold. Each ties several stages together."""
