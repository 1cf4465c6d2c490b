"""A program in which one reward imports httpx while another makes an `openai` client. It needs a fresh process."""

import sys
import threading

import openai

import lmrl
from tests.support.environments import rewards_of

is_importing = threading.Event()
has_client = threading.Event()


def hold_the_import(event, arguments):
    if event == "import" and arguments[0] == "httpx._api" and threading.current_thread() != threading.main_thread():
        is_importing.set()
        has_client.wait(10)


class ImportsLate(lmrl.TextEnv):
    def problems(self):
        return [lmrl.Problem("hi")]

    def reward(self, problem, response):
        if response == "import":
            import httpx  # noqa: F401

            is_importing.set()
            return 1
        assert is_importing.wait(10)
        openai.OpenAI(base_url="http://127.0.0.1/v1", api_key="none").close()
        has_client.set()
        return 2


if __name__ == "__main__":
    assert "httpx" not in sys.modules
    sys.addaudithook(hold_the_import)
    print([reward for reward, _ in rewards_of(ImportsLate, ["import", "client"], reward_runs_in="threads")])
