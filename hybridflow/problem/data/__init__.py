"""Initial states and coefficients from expressions, arrays and files."""
