"""What lazy responses earn from an environment."""
