"""Ordinal optimisation: ever better models rank ever fewer candidates."""
