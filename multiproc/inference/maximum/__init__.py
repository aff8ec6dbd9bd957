"""Maximum marginal likelihood, over the coefficients and the entries of the covariance matrix themselves.

In those the likelihood stays regular when the estimate is singular, which is common with five weakly measured
effects.
"""
