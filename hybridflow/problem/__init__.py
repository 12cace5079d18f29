"""From text and data to a PDE."""
