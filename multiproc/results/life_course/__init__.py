"""What a fit to partnership and birth histories says of whole lives."""
