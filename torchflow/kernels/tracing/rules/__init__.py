"""How each ATen operation becomes scalar arithmetic. Whatever has no rule is left to torch."""
