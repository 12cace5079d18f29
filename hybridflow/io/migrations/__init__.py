"""Support for reading the models, checkpoints and rollouts that earlier releases stored."""
