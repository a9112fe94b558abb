"""The learners: each composes an estimator, the weight rule and the accountant."""
