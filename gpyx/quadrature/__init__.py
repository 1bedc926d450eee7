"""Nodes and weights."""
