"""What a model says, before any records are seen."""
