"""The time loop and its callbacks: rollouts, sweeps and gradients."""
