"""Reactive dispatch over one or many periods."""
