"""Cut cells round solids, and enclosed incompressible flow."""
