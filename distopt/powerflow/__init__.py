"""The batched Newton power flow and its pivoting fallback."""
