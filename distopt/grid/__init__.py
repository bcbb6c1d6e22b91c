"""The network as plain arrays, its devices, and the readers of network files."""
