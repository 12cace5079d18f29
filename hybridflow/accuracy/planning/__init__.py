"""The search for the cheapest solver that meets a tolerance."""
