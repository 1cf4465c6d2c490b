"""Gives each episode of several turns an instance of the environment to itself."""

import contextlib
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple

import gymnasium

from lmrl.concurrency import background
from lmrl.concurrency.own_thread import OwnThread
from lmrl.config.tasks import Task
from lmrl.env_api.agents import Endpoint
from lmrl.env_api.factory import make_env
from lmrl.env_api.text_env import TextEnv
from lmrl.errors import UserError
from lmrl.rewards.contract import Posed, StepResult, read_step, reset
from lmrl.rewards.failures import guarding
from lmrl.types import Response


class Instance(NamedTuple):
    """An environment that serves one episode at a time, and the thread in which it is created, used and closed."""

    env: gymnasium.Env
    thread: OwnThread
    run_agent: Callable[[Endpoint], Any] | None = None
    """What its last `reset` gave, if it is an `AgentEnv`."""

    def close(self) -> None:
        with contextlib.closing(self.thread):
            self.thread.submit(self.env.close).result()


class Dialogues:
    """Makes, steps and closes the instances of one task's environment."""

    def __init__(self, task: Task, first_env: gymnasium.Env, timeout_s: float | None) -> None:
        self._task = task
        self._first_env = first_env
        self._timeout_s = timeout_s
        self._spare: list[Instance] = []
        self._dropped: list[Instance] = []

    def close(self) -> None:
        """Closes the instances that no episode is using."""
        for instance in [*self._spare, *self._dropped]:
            instance.close()
        self._spare = []
        self._dropped = []

    def begin(self, posed: Posed) -> Instance:
        """Returns an instance that has been reset to this problem. Give it back with `end` or `drop`."""
        instance = self._spare.pop() if self._spare else self._new_instance()
        try:
            with guarding(posed.place, self._timeout_s):
                opening = instance.thread.submit(
                    partial(reset, instance.env, posed.reset_arguments, posed.opening.prompt)
                ).result()
        except BaseException:
            self.drop(posed, instance)
            raise
        return instance._replace(run_agent=opening.run_agent)

    def start_agent(self, instance: Instance, endpoint: Endpoint) -> Future:
        """Begins an `AgentEnv`'s `run` in the background. Its time limit is the caller's, who sees its calls."""
        assert instance.run_agent
        blocks = not background.is_async(instance.run_agent)
        return background.start(background.call(partial(instance.run_agent, endpoint), None, blocks, instance.thread))

    def stop_agent(self, instance: Instance, started: Future) -> None:
        """Ends a `run` that has not returned, as far as Python can."""
        if started.cancel():
            instance.thread.interrupt()

    def start_step(self, instance: Instance, response: Response) -> Future:
        """Begins `env.step` in the background. `finish_step` reads the result."""
        blocks = not background.is_async(instance.env.unwrapped.step)
        thread = None if instance.thread.is_lent else instance.thread
        return background.start(background.call(partial(instance.env.step, response), self._timeout_s, blocks, thread))

    def finish_step(self, posed: Posed, response: Response, started: Future) -> StepResult:
        """Waits for a step that `start_step` has begun."""
        with guarding(posed.place, self._timeout_s, [response]):
            return read_step(started.result(), posed.opening.prompt, must_end=self._task.max_turns == 1)

    def end(self, posed: Posed, instance: Instance) -> None:
        """Takes back the instance of an episode that has ended.

        A `TextEnv` is closed, since its `reset` knows nothing of what its tools keep. A plain Gymnasium environment is
        used again, since there `reset` must begin anew and creating one may be slow.
        """
        if isinstance(instance.env.unwrapped, TextEnv) and not _shares_in_its_own_way(instance.env):
            with guarding(posed.place, self._timeout_s):
                instance.close()
        else:
            self._spare.append(instance)

    def drop(self, posed: Posed, instance: Instance) -> None:
        """Closes the instance of a dropped episode. If that fails too, only the first failure is reported."""
        if _shares_in_its_own_way(instance.env):
            instance.thread.close()
            self._dropped.append(instance)
            return
        with contextlib.suppress(UserError), guarding(posed.place, self._timeout_s):
            instance.close()

    def replay(self, posed: Posed, responses: Iterable[Response]) -> list[StepResult]:
        """Plays one episode, with a step for each response. It ends by itself, or is cut off when the responses do."""
        instance = self.begin(posed)

        def step_with(response: Response) -> StepResult:
            return self.finish_step(posed, response, self.start_step(instance, response))

        steps = []
        try:
            for response in responses:
                steps.append(step_with(response))
                if steps[-1].ends:
                    break
            if steps and steps[-1].rewards_cut_off:
                last = steps[-1]
                closing = step_with(Response("", truncated=True))
                steps[-1] = last._replace(reward=last.reward + closing.reward, info=last.info | closing.info)
        except BaseException:
            self.drop(posed, instance)
            raise
        self.end(posed, instance)
        return steps

    def _new_instance(self) -> Instance:
        task = self._task
        thread = OwnThread()
        try:
            env = thread.submit(
                partial(make_env, task.env, task.env_config, self._first_env, task.needs_reward)
            ).result()
        except BaseException:
            thread.close()
            raise
        return Instance(env, thread)


def _shares_in_its_own_way(env: gymnasium.Env) -> bool:
    """With a `share_with` of the user's, closing one instance might close what the others still use."""
    share_with = getattr(type(env.unwrapped), "share_with", None)
    return share_with is not None and not share_with.__module__.startswith("lmrl.")
