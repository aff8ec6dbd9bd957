"""Survey designs and multiple imputation: what every estimator here needs of them."""
