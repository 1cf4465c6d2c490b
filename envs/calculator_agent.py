"""`lmrl/CalculatorAgent-v0`: an agent, written with the plain `openai` client, solves word problems with a tool."""

import json
from typing import Any

import openai

from lmrl import AgentEnv, Endpoint, Problem

from .calculator import calculator
from .word_problems import WordProblemsEnv

_PARAMETERS = {"type": "object", "properties": {"expression": {"type": "string"}}}
_TOOLS: list[Any] = [{"type": "function", "function": {"name": "calc", "parameters": _PARAMETERS}}]
_WORKED_EXAMPLES = [
    ("Eva shares 812 figs among 29 boys. How many figs does each boy get?", "812 / 29"),
    ("Ann has 46 bags. Each has 53 plums in it. How many plums does she have?", "46 * 53"),
    ("Sam had 721 nuts. He ate 158 of them. How many nuts are left?", "721 - 158"),
    ("Tom has 634 kites. He gets 279 more. How many kites does he have?", "634 + 279"),
]
_MAX_TOKENS = 48


def solve(client: openai.OpenAI, model: str, question: str) -> str:
    """The agent. It calls the calculator for as long as the model asks it to, and knows nothing of lmrl."""
    messages: list[Any] = [*_worked_examples(), {"role": "user", "content": question}]
    while True:
        completion = client.chat.completions.create(
            model=model, messages=messages, tools=_TOOLS, max_tokens=_MAX_TOKENS
        )
        reply = completion.choices[0].message
        if not reply.tool_calls:
            return reply.content or ""
        messages.append(reply)
        for call in reply.tool_calls:
            messages.append({"role": "tool", "tool_call_id": call.id, "content": _result_of(call)})


def _result_of(call: Any) -> str:
    try:
        return calculator(**json.loads(call.function.arguments))
    except Exception as error:
        return f"Error: {error}"


def _worked_examples() -> list[Any]:
    """A small model calls tools only if it is shown how."""
    messages: list[Any] = []
    for number, (question, expression) in enumerate(_WORKED_EXAMPLES):
        function = {"name": "calc", "arguments": json.dumps({"expression": expression})}
        result = calculator(expression)
        messages += [
            {"role": "user", "content": question},
            {
                "role": "assistant",
                "tool_calls": [{"id": f"example0{number}", "type": "function", "function": function}],
            },
            {"role": "tool", "tool_call_id": f"example0{number}", "content": result},
            {"role": "assistant", "content": result},
        ]
    return messages


class CalculatorAgentEnv(AgentEnv, WordProblemsEnv):
    """Gives `solve` the problems of `lmrl/WordProblems-v0`, and grades what it returns. The settings are the same."""

    def default_examples(self) -> list[dict[str, str]]:
        return []  # The agent has its own.

    def run(self, problem: Problem, endpoint: Endpoint) -> str:
        with openai.OpenAI(base_url=endpoint.base_url, api_key=endpoint.api_key) as client:
            return solve(client, endpoint.model, problem.text)
