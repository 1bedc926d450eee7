"""A prior, a likelihood and data in; the evidence and the sites of the posterior out."""
