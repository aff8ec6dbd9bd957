"""The methods of `Fit` that simulate partnership and birth histories."""
