"""What is asked of a fit's parameters: tests, margins, ratios and comparisons."""
