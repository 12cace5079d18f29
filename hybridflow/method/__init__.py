"""The paper's method, in the order of its equations."""
