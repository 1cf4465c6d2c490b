"""A tiny model that calls tools, and agents written with real clients. None of them reaches beyond its endpoint."""

import json
from concurrent.futures import ThreadPoolExecutor

import openai
import torch
import transformers

import lmrl
from tests.support.templates import save_with_real_template

CALLS = [f'<tool_call>\n{{"name":"add","arguments":{{"a":{a},"b":2}}}}\n</tool_call>' for a in (1, 5)]
"""Clients write this JSON again with spaces, so no turn comes back as it was sampled."""
THINKING = "<think>hm</think>"
NUMBERS = {"a": {"type": "integer"}, "b": {"type": "integer"}}
TOOLS = [{"type": "function", "function": {"name": "add", "parameters": {"type": "object", "properties": NUMBERS}}}]


def save_caller(folder):
    """It has Qwen3's template, and writes little but whole calls, thinking, three letters and the end of its turn."""
    save_with_real_template(folder, "qwen3", end="<|im_end|>")
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    tokenizer.add_tokens([*CALLS, THINKING])
    tokenizer.save_pretrained(folder)
    model = transformers.AutoModelForCausalLM.from_pretrained(folder)
    likely = tokenizer.convert_tokens_to_ids([*CALLS, THINKING, "a", "e", "x", "<|im_end|>"])
    with torch.no_grad():
        model.get_input_embeddings().weight[:, 0] = 8  # So that one number of the hidden state acts as a bias.
        model.lm_head.weight[:, 0] = 0
        model.lm_head.weight[likely, 0] = torch.tensor([1.6, 1.6, 1.6, 1.6, 1.6, 1.6, 1.75])
    model.save_pretrained(folder)
    return str(folder)


def add(a: int, b: int) -> int:
    """Adds."""
    return a + b


def client_for(endpoint, **options):
    return openai.OpenAI(base_url=endpoint.base_url, api_key=endpoint.api_key, **options)


def ask(endpoint, text="hi", **settings):
    with client_for(endpoint) as client:
        messages = [{"role": "user", "content": text}]
        return client.chat.completions.create(model=endpoint.model, messages=messages, **settings)


def say(endpoint, text="hi", **settings):
    return ask(endpoint, text, **settings).choices[0].message.content


def with_openai(text, endpoint, keep=100):
    messages = [{"role": "user", "content": text}]
    with client_for(endpoint) as client:
        while True:
            with client.chat.completions.stream(model=endpoint.model, messages=messages, tools=[strict()]) as stream:
                reply = stream.get_final_completion().choices[0].message
            if not reply.tool_calls:
                return reply.content
            results = [
                {"role": "tool", "tool_call_id": call.id, "content": str(add(**json.loads(call.function.arguments)))}
                for call in reply.tool_calls
            ]
            messages = [messages[0], *messages[1:][:keep], reply, *results]


def strict():
    return {"type": "function", "function": TOOLS[0]["function"] | {"strict": True}}


def trimming(text, endpoint):
    return with_openai(text, endpoint, keep=0)


def in_parallel(text, endpoint):
    with ThreadPoolExecutor(3) as pool:
        first, second, _ = pool.map(lambda asked: say(endpoint, asked, max_tokens=4), [text, text, f"{text}?"])
    return say(endpoint, f"{len(first) + len(second)} letters")


def with_langchain(text, endpoint):
    from langchain.agents import create_agent
    from langchain_openai import ChatOpenAI
    from langsmith import tracing_context

    model = ChatOpenAI(base_url=endpoint.base_url, api_key=endpoint.api_key, model=endpoint.model, temperature=0)
    with tracing_context(enabled=False):
        return create_agent(model, [add]).invoke({"messages": [("user", text)]})["messages"][-1].content


async def with_agents_sdk(text, endpoint):
    import agents

    agents.set_tracing_disabled(True)
    async with openai.AsyncOpenAI(base_url=endpoint.base_url, api_key=endpoint.api_key) as client:
        model = agents.OpenAIChatCompletionsModel(endpoint.model, client)
        agent = agents.Agent("adder", instructions="Add.", model=model, tools=[agents.function_tool(add)])
        return (await agents.Runner.run(agent, text)).final_output


async def with_pydantic_ai(text, endpoint):
    from pydantic_ai import Agent
    from pydantic_ai.models.openai import OpenAIChatModel
    from pydantic_ai.providers.openai import OpenAIProvider

    async with openai.AsyncOpenAI(base_url=endpoint.base_url, api_key=endpoint.api_key) as client:
        model = OpenAIChatModel(endpoint.model, provider=OpenAIProvider(openai_client=client))
        agent = Agent(model, tools=[add], retries=3)
        agent.instrument = False
        return (await agent.run(text)).output


AGENTS = [with_openai, with_langchain, with_agents_sdk, with_pydantic_ai, trimming, in_parallel]


class Runs(lmrl.AgentEnv):
    """Runs `env_config["agent"]`, which may be async. The reward varies with what it returns."""

    def problems(self):
        return [lmrl.Problem(f"say {number}") for number in range(12)]

    def run(self, problem, endpoint):
        return self.config.get("agent", with_openai)(problem.text, endpoint)

    def reward(self, problem, response):
        return self.config.get("least", 0) + len(response) % 7 / 7, {"is_cut_off": response.truncated}
