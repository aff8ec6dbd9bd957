"""From spells and histories to the records that a model is fitted to."""
