"""`lmrl.ToolEnv`: an environment whose model may call plain Python functions before it answers."""

import json
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from lmrl.concurrency import background
from lmrl.concurrency.deadline import DeadlineExceeded, deadline
from lmrl.concurrency.own_thread import OwnThread
from lmrl.env_api.info import REWARDS_CUT_OFF
from lmrl.env_api.text_env import TextEnv
from lmrl.env_api.tool_calls import calls_in
from lmrl.env_api.tool_signatures import Function, Tool
from lmrl.errors import ToolFailure, exit_as_error, first_line, suggest
from lmrl.types import Messages, Response, ToolCall


class ToolEnv(TextEnv):
    """A `TextEnv` whose model may call Python functions before it answers. It needs `env_runners.max_turns` above 1.

    A response with tool calls is answered with their results. One without is final, and goes to `reward`. An episode
    that is cut off before that goes to `reward` with an empty response that is `truncated`.

    Example:
        def add(a: int, b: int) -> int:
            "Adds two numbers."
            return a + b

        class Sums(lmrl.ToolEnv):
            tools = [add]

            def problems(self):
                return [lmrl.Problem("What is 1234 + 4321?", "5555")]

            def reward(self, problem, response):
                return float(problem.answer in response)
    """

    tools: Sequence[Function | tuple[Function, Mapping[str, Any]]] = ()
    """Functions or methods with annotated arguments and docstrings, or pairs of one and its own JSON schema."""
    tool_timeout_s: float = 10.0
    max_tool_output: int = 2000
    """In characters."""

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[str, dict[str, Any]]:
        self.refuse_reward_group("tools")
        prompt, info = super().reset(seed=seed, options=options)
        self._counts = {"tool_calls": 0, "tool_errors": 0, "tool_timeouts": 0, "malformed_calls": 0}
        self._messages_so_far: Messages = list(info.get("messages") or [{"role": "user", "content": prompt}])
        self._episode_thread = OwnThread.current()
        if self._episode_thread:
            self._episode_thread.is_lent = True
        self._offered = {tool.name: tool for tool in (Tool(given, self) for given in self.tools)}
        return prompt, info | {"tools": [tool.schema for tool in self._offered.values()]}

    def step(self, action: str) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        response = action if isinstance(action, Response) else Response(action)
        calls = response.tool_calls or calls_in(response)
        if response or calls:
            self._messages_so_far.append({"role": "assistant", "content": str(response)})
        if not calls:
            response.dialogue = self._messages_so_far
            *outcome, info = self._run(partial(super().step, response), None)
            return *outcome, self._counts | info  # type: ignore[return-value]
        results: Messages = [{"role": "tool", "name": call.name, "content": self._result_of(call)} for call in calls]
        self._messages_so_far += results
        observation = "\n".join(result["content"] for result in results)
        return observation, 0.0, False, False, self._counts | {"messages": results, REWARDS_CUT_OFF: True}

    def _result_of(self, call: ToolCall) -> str:
        self._counts["tool_calls"] += 1
        try:
            function = self._bound(call)
        except ValueError as error:
            self._counts["malformed_calls"] += 1
            return self._limited(f"Error: {error}")
        try:
            result = self._run(function, self.setting("tool_timeout_s"))
        except ToolFailure:
            raise
        except Exception as error:
            self._counts["tool_errors"] += 1
            self._counts["tool_timeouts"] += isinstance(error, TimeoutError)
            return self._limited(f"Error: {type(error).__name__}: {first_line(error)}")
        return self._limited(result if isinstance(result, str) else json.dumps(result, default=str, ensure_ascii=False))

    def _run(self, function: Callable[[], Any], timeout_s: float | None) -> Any:
        """Runs it in the thread that called `reset`, since such things as a SQLite connection work in no other."""
        if self._episode_thread:
            return background.start(background.call(function, timeout_s, thread=self._episode_thread)).result()
        try:
            with deadline(timeout_s):
                return background.wait_if_async(function())
        except DeadlineExceeded:
            raise TimeoutError(f"timed out after {timeout_s:g} s") from None
        except SystemExit as error:
            raise exit_as_error(error) from error

    def _bound(self, call: ToolCall) -> Callable[[], Any]:
        if call.error:
            raise ValueError(call.error)
        if call.name not in self._offered:
            raise ValueError(f"there is no tool {call.name!r}. {suggest(call.name, self._offered)}")
        return self._offered[call.name].bound(call.arguments)

    def _limited(self, text: str) -> str:
        limit = self.setting("max_tool_output")
        if len(text) <= limit:
            return text
        return f"{text[:limit]}… (cut off)"
