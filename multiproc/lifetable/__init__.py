"""Multiple-decrement life tables, and the Aalen-Johansen estimator."""
