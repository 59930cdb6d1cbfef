"""``plot_path``."""
