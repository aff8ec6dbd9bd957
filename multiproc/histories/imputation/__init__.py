"""Drawing the dates that are partly known or unknown. docs/imputation.md has the method."""
