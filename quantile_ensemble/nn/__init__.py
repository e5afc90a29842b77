"""Torch modules, losses and the training loop. Nothing here is public."""
