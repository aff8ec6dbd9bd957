"""What a model is, and what it makes of a table of records. No PyMC here."""
