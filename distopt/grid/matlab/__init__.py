"""Reads the part of MATLAB that case files use, as data. Nothing is executed."""
