"""`lmrl.AgentEnv`: an environment in which the user's own agent calls the model."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

from lmrl.env_api.info import AGENT_ERROR, AGENT_ERRORS, IMAGES, RUN_AGENT
from lmrl.env_api.text_env import TextEnv
from lmrl.errors import UserError
from lmrl.types import Problem


@dataclass(frozen=True)
class Endpoint:
    """What an OpenAI client needs to call the model that is trained. It works for one episode only."""

    base_url: str
    api_key: str = field(repr=False)
    model: str


class AgentEnv(TextEnv):
    """A `TextEnv` whose episodes are runs of your own agent. Every call that the agent makes to the model is trained.

    `env_runners.max_turns` limits the calls of an episode, and `max_response_tokens` its sampled tokens.

    Example:
        class Lookup(lmrl.AgentEnv):
            def problems(self):
                return [lmrl.Problem("Where was Marie Curie born?", "Warsaw")]

            def run(self, problem, endpoint):
                client = openai.OpenAI(base_url=endpoint.base_url, api_key=endpoint.api_key)
                return my_agent(client, endpoint.model, problem.text)

            def reward(self, problem, response):
                return float(problem.answer in response)
    """

    def run(self, problem: Problem, endpoint: Endpoint) -> Any:
        """Runs the agent on one problem. It may be `async`. Each episode has an instance of the class to itself.

        Args:
            problem: The problem that was posed.
            endpoint: Where the agent reaches the model, through OpenAI's chat API.

        Returns:
            The text that goes to `reward`. None counts as an empty text.
        """
        raise UserError(f"{type(self).__name__} must define `run`.")

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[str, dict[str, Any]]:
        self.refuse_reward_group("an agent")
        prompt, info = super().reset(seed=seed, options=options)
        info.pop(IMAGES, None)  # The agent alone decides what the model is given.
        return prompt, info | {RUN_AGENT: partial(self.run, self.current_problem)}

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        """Rewards the text that `run` has returned."""
        error = getattr(action, "agent_error", None)
        if error:
            return "", 0.0, True, False, {AGENT_ERRORS: 1, AGENT_ERROR: error}
        observation, reward, terminated, truncated, info = super().step(action)
        return observation, reward, terminated, truncated, {AGENT_ERRORS: 0} | info
