"""Starts the engine that the settings name."""

from lmrl.plugins import quick_imports
from lmrl.sampling.engines.base import Engine, EngineSettings, choose_engine
from lmrl.sampling.engines.transformers_engine import TransformersEngine
from lmrl.sampling.engines.vllm_engine import VLLMEngine


def start_engine(settings: EngineSettings, end_tokens: list[int], max_length: int, dialogues: bool = False) -> Engine:
    """`max_length` bounds a prompt with its response, and `dialogues` says whether episodes have several turns."""
    if choose_engine(settings.engine, settings.device != "cpu") == "vllm":
        with quick_imports():  # vLLM goes on importing until its model is loaded.
            return VLLMEngine(settings, end_tokens, max_length)
    return TransformersEngine(settings, end_tokens, max_length, dialogues)
