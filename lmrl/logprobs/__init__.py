"""A model's log-probabilities for sampled responses.

The rest of lmrl needs one call: `Scorer(model)(items, distribution)`, which returns `Scores`. Those types are in
`types.py`. `plain.py` computes the scores in the obvious way, and is the reference for all else here.

The other modules give the same numbers with less time or memory:

- `packed_attention.py` and `prefix_tree.py` compute a shared prompt, and any other shared prefix, only once.
- `blockwise_attention.py` keeps memory linear in the length for models whose responses cannot be packed.
- `chunked_head.py` never holds the logits of the whole vocabulary, nor with `gradient_sums.py` a second gradient.
- `self_check.py` decides at start-up which of these are right for the model.
- `packing.py` divides a batch into micro-batches.
"""
