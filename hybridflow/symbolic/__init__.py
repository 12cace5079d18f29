"""From equation text to a system `M dt(X) + L X = F(X)`. Nothing here executes user text."""
