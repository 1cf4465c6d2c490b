"""Helpers for tests that build or inspect an algorithm."""

import os
import signal
from dataclasses import replace

import pytest
import ray

from lmrl.config.recipe import recipe_of
from lmrl.learners import GRPOConfig, OPOConfig
from lmrl.training.plan import Hardware, prepare
from tests import tiny

ENGINES = ["transformers", pytest.param("vllm", marks=pytest.mark.vllm)]


def weights(algorithm):
    return {name: tensor.clone() for bucket in algorithm.learners.state_buckets() for name, tensor in bucket.items()}


def kill_runner(algorithm, number):
    actor = algorithm.env_runner_group._worker_manager.actors()[number]
    os.kill(ray.get(actor.apply.remote(lambda runner: os.getpid())), signal.SIGKILL)


def automatic(model, **runners):
    return (
        tiny.config(model).env_runners(num_gpus_per_env_runner="auto", **runners).learners(num_gpus_per_learner="auto")
    )


def planned(config, **run):
    """The plan that `lmrl train --dry-run` would print for a machine without GPUs."""
    return prepare(recipe_of(config, run), hardware=Hardware([{"CPU": 8}], 80e9))


class SharesItsDevice:
    @property
    def layout(self):
        return replace(super().layout, engine_shares_device=True)


class SharingGRPOConfig(SharesItsDevice, GRPOConfig):
    """Its learners make room as they do on a GPU that they share with an engine."""


class SharingConfig(SharesItsDevice, OPOConfig):
    """Its engines sleep as they do on a GPU that they share with a learner."""
