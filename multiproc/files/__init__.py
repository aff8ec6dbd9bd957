"""Reading and writing files: tables, dates, settings."""
