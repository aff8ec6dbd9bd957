"""What a fit's tables, plots and report say."""
