"""Finding and loading language models and their tokenizers."""
