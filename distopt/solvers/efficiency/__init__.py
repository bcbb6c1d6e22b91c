"""Ranks control actions by data envelopment analysis."""
