"""OpenAI's chat API in front of an engine. Agents in training and `lmrl serve` both use it.

`server.py` puts each request that `request.py` accepts into an inbox. Whoever drives the engine takes it from there,
and `translation.py` turns it into token ids and the sampled ids into a reply. `reply.py` writes that as JSON.
"""
