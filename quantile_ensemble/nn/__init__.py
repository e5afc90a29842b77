"""Torch modules, losses and their trainer. Nothing here is public."""
