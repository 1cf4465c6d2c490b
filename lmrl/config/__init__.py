"""Settings: the builder config and its YAML form."""
