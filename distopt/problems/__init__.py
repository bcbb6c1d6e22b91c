"""What is optimised: dispatch, planning, trade-offs and plain functions."""
