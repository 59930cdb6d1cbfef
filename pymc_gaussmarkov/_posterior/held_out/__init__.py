"""Checks for a variable that is observed through a latent path, with that path integrated out."""
