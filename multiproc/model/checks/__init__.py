"""Whether the records can support a model, checked before any fitting."""
