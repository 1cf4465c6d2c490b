"""All that reaches into the internals of Ray, vLLM, transformers or torch."""
