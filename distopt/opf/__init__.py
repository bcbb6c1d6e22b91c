"""The continuous AC optimal power flow, its sensitivities, and quadratic models of it."""
