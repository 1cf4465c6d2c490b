"""Shipped recipes: `lmrl train NAME` runs NAME.yaml from this folder."""
