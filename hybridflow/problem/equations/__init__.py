"""From the text of the equations to a `Pde`."""
