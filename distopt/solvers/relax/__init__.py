"""Relax the steps, round them on a second-order model, and improve the day."""
