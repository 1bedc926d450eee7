"""Numerical integration: one-dimensional rules for likelihoods, and rules in many dimensions for hyperparameters."""
