import gymnasium
import pytest
from gymnasium.utils.env_checker import check_env

import lmrl
from lmrl.envs import ArithmeticEnv, MathEnv
from lmrl.envs.text.instructions import DEFAULT_INSTRUCTION

ROWS = [{"problem": f"Größe №{n} + 1 = ? 🙂", "answer": n + 1} for n in range(7)]


@pytest.mark.parametrize(
    ("env_id", "config"),
    [
        ("lmrl/Math-v0", {"data": ROWS}),
        ("lmrl/Arithmetic-v0", {}),
        ("lmrl/WordProblems-v0", {}),
        ("lmrl/Reverse-v0", {}),
    ],
)
def test_check_env_passes_and_any_text_is_in_the_spaces(env_id, config):
    with gymnasium.make(env_id, **config) as env:
        check_env(env.unwrapped)
        assert env.reset(seed=0)[0] in env.observation_space
        assert "" in env.action_space and "日本語\n" in env.action_space
        assert env.step("")[1:3] == (0, True)


def test_epochs_are_shuffled_and_complete():
    env = MathEnv({"data": ROWS})
    prompts = [env.reset(seed=0)[0]] + [env.reset()[0] for _ in range(13)]
    assert len(set(prompts[:7])) == len(set(prompts[7:])) == 7 and prompts[:7] != prompts[7:]
    assert env.reset(seed=9)[0] == prompts[9]


def test_generated_problems_depend_on_the_seed_alone():
    class Generated(lmrl.TextEnv):
        def draw(self, rng):
            return lmrl.Problem(str(rng.integers(10**9)))

    assert Generated().reset(seed=4) == Generated().reset(seed=4) != Generated().reset(seed=5)


def test_held_out_sums_are_not_trained_on_even_mirrored():
    train, test = (
        {frozenset(p.text[8:-1].split(" + ")) for p in ArithmeticEnv(split=s).problem_set} for s in ("train", "test")
    )
    assert not train & test and len(train) + len(test) == 19 * 20 / 2 and 25 < len(test) < 55


def test_arithmetic_rewards():
    with ArithmeticEnv(low=6, high=6, operations="*", held_out_share=0) as env:
        assert env.reset()[0] == "What is 6 * 6?"
        assert [env.step(text)[1] for text in ("6 * 6 = 36", "It is 12.")] == [1, 0]


def test_instruction_and_system_prompt():
    prompt, info = MathEnv(data=ROWS[:1], instruction="Be brief.", system_prompt="Be right.").reset()
    assert prompt == ROWS[0]["problem"] + "\n\nBe brief."
    assert info["messages"] == [{"role": "system", "content": "Be right."}, {"role": "user", "content": prompt}]
    assert MathEnv(data=ROWS[:1], instruction=None).reset() == (ROWS[0]["problem"], {})


@pytest.mark.parametrize(
    ("text", "needs_instruction"),
    [
        (r"1+1? Output the final answer within \boxed{}.", False),
        (r"1+1? Put it in \boxed{your answer}", False),
        ('1+1? Output the final answer after "####".', False),
        ("The last line of your response should be of the form Answer: $Answer.\n1+1?", False),
        ("1+1? Reply inside <answer> tags.", False),
        (r"Fill in: $3 + \boxed{\phantom{2}} = 5$", True),
        ("A box has 3 balls. Express your answer as a common fraction.", True),
        ("How many balls are in the box?", True),
    ],
)
def test_no_second_instruction(text, needs_instruction):
    (problem,) = MathEnv(data=[{"problem": text, "answer": 2}]).problem_set
    assert problem.text.endswith(DEFAULT_INSTRUCTION) == needs_instruction


@pytest.mark.parametrize(
    ("config", "message"),
    [({"require_boxd": True}, "Did you mean 'require_boxed'"), ({"require_boxed": "no"}, "must be"), ({}, "needs")],
)
def test_bad_settings(config, message):
    with pytest.raises(lmrl.UserError, match=message):
        MathEnv(config).reset()
