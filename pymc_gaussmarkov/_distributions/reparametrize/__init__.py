"""``reparametrize``: coordinates for latent paths that are fitted to their likelihood."""
