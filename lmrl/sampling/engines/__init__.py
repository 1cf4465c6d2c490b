"""What generates tokens: vLLM or transformers, behind the interface in `base.py`."""
