"""Whole fits beside other libraries. The method and the figures are in docs/league.md."""
