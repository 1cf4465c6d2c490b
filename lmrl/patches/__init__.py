"""All that reaches into the internals of Ray, vLLM or torch.

Optional patches, which only save time or memory on a CPU. `debugging.patches` turns them off, and so does a release of
the library that `switch.py` does not list. benchmarks/README.md has what each saves.

- `vllm_cpu.py` replaces the forward pass of vLLM's model, so that equal tokens are computed once. An engine checks it
  against vLLM's own at start-up, and takes it off if they differ.
- `allocator.py` changes how glibc's allocator keeps freed memory, and gives an idle engine's pages back to the system.

Adapters, without which lmrl cannot work. pyproject.toml pins the libraries that they are written for.

- `ray_private.py` holds every use of the private API of RLlib and Tune, and `ray_nodes.py` that of Ray's core.
- `fake_tensors.py` holds PyTorch's fake tensors, memory tracker and FLOP formulas, with which a learner is traced.
- `vllm_worker.py` reloads weights inside vLLM's workers, and checks that none is left out.
- `vllm_picture_attention.py` gives vLLM's CPU build the attention within a picture that Gemma 3 needs.
- `vllm_isolation.py` undoes what starting vLLM changes in a process that it shares with a learner.
"""
