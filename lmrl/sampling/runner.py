"""The RLlib actor around a `Sampler`."""

import contextlib
import itertools
import math
import queue
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import ray
from ray.rllib.callbacks.utils import make_callback
from ray.rllib.core import COMPONENT_RL_MODULE, DEFAULT_MODULE_ID
from ray.rllib.env import INPUT_ENV_SPACES
from ray.rllib.env.env_runner import EnvRunner
from ray.rllib.env.single_agent_episode import SingleAgentEpisode
from ray.rllib.utils import force_list
from ray.rllib.utils.checkpoints import Checkpointable

from lmrl.config.base import LMConfig
from lmrl.config.tasks import TRAIN, tasks_of
from lmrl.env_api.spaces import UnicodeText
from lmrl.errors import UnsupportedError
from lmrl.errors.messages import intercepted, logger
from lmrl.models.hardware import prepare_process
from lmrl.models.transport import AdapterMerger, PackedBucket, unpack
from lmrl.rewards.runner import RewardRunner
from lmrl.sampling.engines.base import EngineSettings
from lmrl.sampling.sampler import Sampler
from lmrl.types import Group, Request, Skipped, Turn, WeightBucket


def engine_settings(config: LMConfig, device: str, shares_device: bool = False) -> EngineSettings:
    """The part of a config that an engine needs."""
    return EngineSettings(
        config.layout.engine,
        config.source.path,
        config.precision,
        device,
        config.max_prompt_tokens,
        config.max_concurrent_responses,
        config.tensor_parallel_size,
        shares_device,
        config.engine_options,
        verbose=config.log_level in ("DEBUG", "INFO"),
        model_options=vars(config.source),
        longest_sequence=config.longest_sequence,
        bytes_of_others=config.layout.learner_bytes_beside_engine,
        engines_on_device=config.layout.engines_on_device,
        compiles=config.layout.engine_compiles,
        patches=config.patches,
        shares_process=shares_device and config.is_one_process,
    )


def _was_restarted() -> bool:
    if not ray.is_initialized():
        return False
    context = ray.get_runtime_context()
    return context.get_actor_id() is not None and context.was_current_actor_reconstructed


class RunnerReport(NamedTuple):
    """What a remote runner has finished, and how much more it can take."""

    outcomes: list[Group | Skipped]
    held: int
    """Requests that are still under way; fewer than it was given if the runner was restarted."""
    room: int
    """How many more responses its engine could be generating."""
    messages: Sequence[str] = ()
    """What it has logged for the user."""


class LMEnvRunner(EnvRunner, Checkpointable):
    """The RLlib env runner: it holds a `Sampler`, and with it an engine and the environments."""

    module = None
    """RLlib's runners hold an RLModule, and this one an engine. `Algorithm.get_module` gives the policy."""
    _until_room: int | None = None

    def __init__(self, *, config: LMConfig, **kwargs: object) -> None:
        super().__init__(config=config, **kwargs)
        prepare_process(config.layout.threads_for_one_of(config.num_env_runners), config.patches)
        self._incoming: queue.Queue[WeightBucket | None] = queue.Queue()
        self._loading: Future | None = None
        self._start_failure: Exception | None = None
        self._own_positions = itertools.count(max(0, (self.worker_index or 0) - 1), max(1, config.num_env_runners))
        try:
            self._start(config)
        except Exception as error:
            if not self.worker_index:
                raise
            self._start_failure = error  # RLlib would log it and go on without this runner; `check_started` raises it.

    def _start(self, config: LMConfig) -> None:
        config.import_user_code()
        self._callbacks = [callback() for callback in force_list(config.callbacks_class)]
        reward_runners = self._create_environments()
        device = "cuda" if config.layout.gpus_per_runner else "cpu"
        settings = engine_settings(config, device, config.layout.engine_shares_device)
        self._merger = AdapterMerger(settings.device)
        self.sampler = Sampler(settings, reward_runners, skip_env_errors=config.on_env_error == "skip")
        if config.offload and config.layout.engine_shares_device:
            self.sleep()  # The engine has taken the whole GPU, which the learner needs while it starts.
        if self.worker_index and _was_restarted():
            self.sampler.weights_version = -1  # Even version 0 may have been replaced, by `set_weights`.

    def _create_environments(self) -> list[RewardRunner]:
        tasks = tasks_of(self.config)
        if self.config.planned:
            tasks[TRAIN] = replace(tasks[TRAIN], held_out=self.config.planned.held_out)
        reward_runners = [RewardRunner(task, self.config.env_timeout_s) for task in tasks.values()]
        self.env = reward_runners[0].env
        self._call_back("on_environment_created", env=self.env, env_context=self.config.env_config)
        return reward_runners

    def make_env(self) -> None:
        """Creates the environments anew from `self.config`, which is how RLlib changes an `env_config` in a run."""
        self.sampler.replace_reward_runners(self._create_environments())

    def check_started(self) -> None:
        """Raises the error with which a remote runner failed to start."""
        if self._start_failure:
            raise self._start_failure

    def sample(
        self,
        *,
        requests: Sequence[Request] | None = None,
        version: int | None = None,
        num_episodes: int | None = None,
        num_timesteps: int | None = None,
    ) -> list[Group | Skipped] | list[SingleAgentEpisode]:
        """Samples with the runner's present weights.

        Training gives `requests`. The runner takes them on, and returns the outcomes as soon as some are finished, so
        that it can be given more. It returns nothing if it has no work or other weights than `version`; both mean that
        it was restarted.

        Called as in RLlib, it returns `num_episodes` or `num_timesteps` episodes, by default one group's. These leave
        the order of the training problems as it is.
        """
        if requests is None and version is None and not self.sampler.held:
            return self._sample_episodes(num_episodes or num_timesteps or self.config.group_size)
        if (version or 0) != self.sampler.weights_version:
            return []
        outcomes = self.sampler.advance(requests or (), self._until_room)
        for outcome in outcomes:
            if isinstance(outcome, Group) and outcome.request.task == TRAIN:
                self._call_back_for_episodes(outcome)
        return outcomes

    def _sample_episodes(self, count: int) -> list[SingleAgentEpisode]:
        positions = itertools.islice(self._own_positions, math.ceil(count / self.config.group_size))
        episodes = []
        for outcome in self.sampler.sample(Request(TRAIN, position) for position in positions):
            if isinstance(outcome, Group):
                episodes += _rllib_episodes(outcome)
            else:
                logger.warning(f"Skipped: {outcome.message}")
        return episodes[:count]

    def work(self, requests: Sequence[Request], version: int, until_room: int | None) -> RunnerReport:
        """As `sample`, but it also returns once `until_room` more responses would fit, even with no group finished."""
        self._until_room = until_room
        logged: list[str] = []
        try:
            with intercepted(logged.append):
                outcomes = self.sample(requests=requests, version=version)
        finally:
            self._until_room = None
        return RunnerReport(outcomes, self.sampler.held, self.sampler.room, logged)

    def digest_problems(self) -> str:
        """Returns the fingerprint of the training problems as this runner has read them."""
        return self.sampler.reward_runners[TRAIN].digest_problems()

    def abort(self) -> None:
        self.sampler.abort()

    def sleep(self) -> None:
        """Lets the engine give up its memory until the next weights arrive."""
        self.sampler.abort()  # What is left belongs to groups that were skipped.
        self.sampler.engine.sleep()

    def load_weights(self, buckets: Iterable[WeightBucket], version: int) -> None:
        """Gives the engine new weights, for a runner in the learner's process."""
        self.sampler.load_weights(self._merger.merged(buckets), version)

    def has_frozen_weights(self) -> bool:
        """With LoRA, whether the adapters alone would give this runner a whole model."""
        return self._merger.has_frozen_weights

    # An engine pulls its weights from one iterator, but an actor is pushed them call by call. A thread joins the two.

    def begin_weights(self, version: int) -> None:
        """For a remote runner: starts to load new weights, which `push_weights` then delivers."""

        def received() -> Iterator[WeightBucket]:
            while (bucket := incoming.get()) is not None:
                yield bucket

        with contextlib.suppress(Exception):  # An interrupted transfer is ended, and lacks weights.
            self.push_weights(None)
        self._incoming = incoming = queue.Queue[WeightBucket | None](maxsize=1)
        thread = ThreadPoolExecutor(1)
        self._loading = thread.submit(self.load_weights, received(), version)
        thread.shutdown(wait=False)

    def push_weights(self, packed: PackedBucket | None) -> None:
        """Delivers one bucket. None ends the stream, and returns once the engine has the new weights."""
        if self._loading is None:
            return  # This runner was restarted mid-stream; its version shows that it needs the weights again.
        bucket = None if packed is None else unpack(packed)
        while not self._loading.done():
            try:
                self._incoming.put(bucket, timeout=1)
                break
            except queue.Full:
                continue
        if packed is None or self._loading.done():
            loading = self._loading
            self._loading = None
            loading.result()

    def get_spaces(self) -> dict[str, Any]:
        spaces = (UnicodeText(), UnicodeText())
        return {INPUT_ENV_SPACES: spaces, DEFAULT_MODULE_ID: spaces}

    def get_metrics(self) -> dict[str, Any]:
        """What callbacks logged; lmrl's own metrics come from the groups."""
        return self.metrics.reduce()

    def assert_healthy(self) -> None:
        assert self._start_failure or self.sampler.engine

    def engine_remarks(self) -> list[str]:
        """For the user, such as why a patch is off."""
        return list(getattr(self.sampler.engine, "remarks", ()))

    def stop(self) -> None:
        if not self._start_failure:
            self.sampler.close()

    def get_state(self, *args: object, **kwargs: object) -> dict[str, Any]:
        return {"weights_version": self.sampler.weights_version}

    def set_state(self, state: dict[str, Any]) -> None:
        """A runner has nothing to restore: requests carry the data position, and weights come from the learner."""
        if COMPONENT_RL_MODULE in state:
            raise UnsupportedError("A runner must have the learner's weights. Use `Algorithm.set_weights`.")

    def get_ctor_args_and_kwargs(self) -> tuple[tuple, dict[str, Any]]:
        return (), {"config": self.config}

    def _call_back_for_episodes(self, group: Group) -> None:
        episodes = _rllib_episodes(group, partial(self._call_back, env=self.env, env_index=0, rl_module=None))
        self._call_back("on_sample_end", samples=episodes)

    def _call_back(self, name: str, **arguments: object) -> None:
        arguments |= {"env_runner": self, "metrics_logger": self.metrics}
        make_callback(name, self._callbacks, getattr(self.config, f"callbacks_{name}"), kwargs=arguments)


def _rllib_episodes(group: Group, call_back: Callable[..., None] = lambda *_, **__: None) -> list[SingleAgentEpisode]:
    """One episode for each response, with one step for each turn.

    `call_back` is given the name of each of RLlib's episode events, with the episode as it stands at that time.
    """
    episodes = []
    for sampled in group.episodes:
        episode = SingleAgentEpisode()
        call_back("on_episode_created", episode=episode)
        episode.add_env_reset(group.prompt)
        call_back("on_episode_start", episode=episode)
        turns = sampled.turns or [Turn(sampled.response, reward=sampled.reward)]
        for turn in turns:
            observation = "\n".join(message["content"] for message in turn.observation)
            episode.add_env_step(observation, turn.response, turn.reward, sampled.info, terminated=turn is turns[-1])
            call_back("on_episode_step", episode=episode)
        call_back("on_episode_end", episode=episode, prev_episode_chunks=[])
        episodes.append(episode)
    return episodes
