"""What earns a reward. The cases here and in cases/*verdicts.jsonl are model-labelled."""
# ruff: noqa: E501

import random

import pytest

from lmrl import Response
from lmrl.envs import MathEnv
from lmrl.envs.grading.verdict import judge
from lmrl.files import jsonl
from tests.conftest import CASES

ANY = "Answer the question."
CHOICES = "Which is even?\n\n(A) 13\n(B) 35\n(C) 42\n(D) Vitamin A"
# For each problem and gold: answers that earn 1 in a box, and answers that earn 0.
BOXED = [
    ("What is 15 + 3?", "18", ["18", "18.0", "3+15=18"], ["15+3+0", "15+3+1-1", "9+9", "36/2", r"\frac{36}{2}", "(15+3)^1", "15+3=15+3", "9 x 2", "9×2"]),
    ("Tom has 15 apples and gets 3.", "18", [r"18\text{ apples}", "x=18"], ["15+3", r"6\cdot3", "x=15+3", r"15+3\text{ apples}", "3^2+3^2"]),
    ("How many subsets has a set of ten?", "1024", ["2^{10}", "1{,}024"], [r"32\times32"]),
    ("Compute $2^{10}$.", "1024", ["1024"], ["2^{10}", r"1\cdot2^{10}"]),
    (r"Compute $\dbinom{5}{2}$.", "10", ["10"], [r"\binom{5}{2}", r"\frac{5!}{2!3!}"]),
    (r"Find $\gcd(12, 18)$.", "6", ["6"], [r"\gcd(12,18)"]),
    (r"Evaluate $\log_2 8$.", "3", ["3"], [r"\log_2 8", r"\log_{2}(8)"]),
    (r"Evaluate $|-7|$.", "7", ["7"], ["|-7|"]),
    (r"Compute $\frac12+\frac14$.", r"\frac34", ["0.75", "3/4", r"\frac{6}{8}", r"75\%"], [r"\frac14+\frac12", "0.5+0.25"]),
    (r"Reduce $\frac{35}{56}$.", r"\frac58", ["5/8", "0.625"], ["35/56", r"\frac{70}{112}", r"\dfrac{35}{56}"]),
    (r"Write $\frac{1}{4}$ as a decimal.", "0.25", [".25"], [r"\frac14"]),
    ("Express 0.25 as a fraction.", r"\frac14", ["1/4"], ["0.25"]),
    (r"Heads has chance $\frac12$. And tails?", "0.5", [r"\frac12"], []),
    ("Which is larger, $2^{10}$ or $10^3$?", "1024", ["2^{10}"], ["10^3"]),
    (r"Rationalize $\frac{1}{\sqrt2}$.", r"\frac{\sqrt2}{2}", [r"\frac12\sqrt2", "√2/2"], [r"\frac{1}{\sqrt{2}}", r"1/\sqrt2"]),
    (r"Simplify $\sqrt{99}$.", r"3\sqrt{11}", [r"\sqrt{11}\cdot3"], [r"\sqrt{9\cdot11}", "99^{1/2}", r"\sqrt{99}+0"]),
    ("Simplify (x^2-16)/(x+4).", "x-4", ["x-4"], [r"\frac{(x-4)(x+4)}{x+4}", r"\frac{-16+x^2}{4+x}"]),
    ("Simplify $3x+5x$.", "8x", [r"x\cdot8"], ["5x+3x", "(3+5)x"]),
    ("Factor $x^2+2x+1$.", "(x+1)^2", ["(x+1)(1+x)"], ["x(x+2)+1", "1x^2+2x+1", "x^2+2x+2-1", "(x^2+2x+1)"]),
    ("Expand $2(x+y)$.", "2x+2y", ["2y+2x", "2(x+y)=2x+2y"], ["2(y+x)", r"(x+y)\cdot2"]),
    ("Expand $(m+5)^2$.", "m^2+10m+25", ["25+10m+m^2"], ["(m+5)(m+5)", "(5+m)^2"]),
    ("A square has side $x+1$. Find its area.", "x^2+2x+1", ["(x+1)^2"], []),
    ("Solve $3t-4=14$.", "t=6", ["t=6", "6=t"], ["3t=18", "14=3t-4", "t=18/3"]),
    ("Solve $x^2-12=4$ for $x>0$.", "4", ["x=4"], ["x^2-12=4"]),
    ("Solve $2x+1>7$.", r"(3,\infty)", ["x>3", "3<x", r"x\in(3,\infty)"], ["2x+1>7", "2x>6", r"x\ge3"]),
    ("Find the line.", "y=2x+3", ["2x-y+3=0"], []),
    (ANY, r"(-\infty,1)\cup(3,\infty)", [r"x<1\text{ or }x>3"], ["x<1", "1<x<3"]),
    (ANY, "(1,3)", [r"x>1\text{ and }x<3", "3>x>1"], [r"1\le x<3"]),
    (ANY, r"x\le 2", [r"(-\infty,2]", "x≤2", "(−∞, 2]"], [r"(-\infty,2)"]),
    (CHOICES, "C", ["c", "(C)", "C) 42", r"\text{Option C}", r"\mathbf{C}", "C: 42", "42", "42.0"], ["35", "6\\cdot7", "(C) 35", "B or C", "ABCD", "(A) 13 (C) 42"]),
    (CHOICES, "D", ["(D) Vitamin A", "Vitamin A"], ["A"]),
    (ANY, "[1, 2, 3]", ["[1,2,3]", "(1, 2.0, 3)", "1, 2, 3"], ["[3,2,1]", "1", "[1,2]"]),
    (ANY, "[7, 3]", ["[7,3]"], ["[3,7]", "3", "7"]),
    (ANY, ") ]", [")]", r"\text{) ]}"], ["] )", ")"]),
    (ANY, "12", [r"12\text{ logs}", r"12\text{ wrong answers}", r"12\text{ paths}", "12.0=12"], [r"12\text{ twentieths}", "7=12"]),
    (ANY, "False", ["no"], ["yes"]),
    (ANY, "listen", ["Listen", r"\textbf{listen}."], ["silent", "listen or silent"]),
    (ANY, r"\text{no}", ["No"], ["on", "yes, no"]),
    (ANY, "New York", [r"\text{new york}"], ["York New"]),
    (ANY, "xy", ["yx", r"x\cdot y"], ["x+y"]),
    ("When?", r"4:30\text{ p.m.}", ["4:30 PM", "16:30", "4:30"], ["4:30 a.m.", "2:15 p.m.", "4:30 or 5:30"]),
    ("When?", "10:20", ["10:20 am"], ["1:02", r"\frac12"]),
    ("What is the ratio?", "3:10", ["6:20", r"\frac{3}{10}"], ["10:3"]),
    ("Write 116 in base 5.", "431_5", ["431", "431₅"], ["431_{10}", "116"]),
    ("Write 116 in base 5.", "431", ["431_5"], ["431_6"]),
    (ANY, "2A_{16}", ["2a_{16}"], ["2A_{12}", "A2_{16}"]),
    (ANY, r"\frac72", ["3½", "3 1/2", r"3\frac12", "７/２"], ["3 1/3"]),
    (ANY, r"\sqrt[3]{2}+\sqrt5", ["∛2+√(5)"], ["∛5+√(2)"]),
    (ANY, "x^{-12}", ["x⁻¹²"], ["x¹²"]),
    (ANY, "2.5 billion", ["2500000000", r"2500\text{ million}", r"\$2.5 \text{ billion dollars}"], ["2.5", "2.5 million"]),
    ("How many million people?", "3", [r"3\text{ million}", "3"], [r"3\text{ billion}"]),
    # Operators that are left standing, and closed forms.
    ("Find the number.", "6", ["6", r"\mathbf{6}", r"\text{6}", "6.", r"6\,.", "x=6", r"x\approx6", r"\gcd(12,18)=6"], [r"\max(2,6)", r"\min(6,9)", r"\lfloor 6.5\rfloor", r"\lceil 5.5\rceil", "|-6|", r"\sqrt[3]{216}", "36^{1/2}", "√36", r"\log_2 64", r"\ln e^6", "3!", r"\binom{4}{2}", r"\prod_{k=1}^3 k", r"\lim_{x\to3}2x", r"\operatorname{lcm}(2,3)", r"\text{lcm}(2,3)", "gcd(12,18)", r"20\bmod 7", r"12\sin\frac{\pi}{6}", r"\begin{vmatrix}2&0\\0&3\end{vmatrix}", r"\det\begin{pmatrix}2&0\\0&3\end{pmatrix}", "-6i^2", r"\frac{0.6}{0.1}", r"6\cos 0", r"\Gamma(4)"]),
    ("Find the number.", r"\frac12", ["0.5", r"\dfrac{2}{4}", r"5\times10^{-1}"], [r"\sin 30^\circ", r"\cos\frac{\pi}{3}", r"\sqrt{\frac14}", r"1-\frac12", r"\int_0^1 x\,dx", "2^{-1}"]),
    ("Find the area.", r"9\pi", [r"\pi\cdot9", r"9\pi\text{ cm}^2", "9π cm²"], [r"\pi\cdot3^2", r"3\cdot3\pi", r"4\pi+5\pi", r"\sqrt{81}\pi"]),
    ("Find the length.", r"2+\sqrt3", [r"\sqrt3+2"], [r"\sqrt4+\sqrt3", r"\sqrt{2^2}+\sqrt3", r"2+\sqrt{1+2}", r"\tan\frac{5\pi}{12}"]),
    ("Find the length.", r"\frac{\sqrt2}{2}", [r"\frac{1}{\sqrt2}", r"\sqrt{\frac12}", "0.707107"], [r"\sin\frac{\pi}{4}"]),
    ("Find the length.", "1.414214", [r"\sqrt2"], [r"2\sin\frac{\pi}{4}"]),
    ("Find the time.", r"\ln 8", [r"3\ln2"], [r"\int_1^8\frac{1}{x}dx"]),
    ("Find the product.", "3+4i", ["4i+3"], ["(2+i)^2"]),
    ("Find the roots.", r"1\pm\sqrt2", [r"1+\sqrt2, 1-\sqrt2"], []),
    ("Differentiate the function.", r"2x\cos(x^2)", [r"2\cos(x^2)x", r"f'(x)=2x\cos(x^2)"], [r"\frac{d}{dx}\sin(x^2)"]),
    ("Tom has some apples and gets more.", "8x", ["8x"], ["3x+5x"]),
    ("Factor $x^4-1$.", "(x-1)(x+1)(x^2+1)", ["(x^2+1)(x+1)(x-1)"], ["(x^2-1)(x^2+1)"]),
    ("How many hands of five cards are there?", "2598960", [r"\binom{52}{5}", r"\frac{52!}{5!\,47!}"], [r"\sqrt{2598960^2}", r"2598959+1", r"52\cdot49980"]),
    ("A square has side 37. Find its area.", "1369", ["1369"], ["37^2", r"37\cdot37"]),
    ("What is 2 to the power of 10?", "1024", ["1024"], ["2^{10}"]),
    ("Compute $2^{30}-1$.", "1073741823", ["1,073,741,823"], ["2^{30}-1", "4^{15}-1"]),
    ("Find the chance.", r"\frac{1}{1024}", ["2^{-10}", r"\frac{1}{2^{10}}"], []),
    # Units, and variables that look like them.
    ("A rope is 2 m long and grows by 3 m. How long is it?", "5", ["5m", "5 m", r"5\,\mathrm{m}", r"5\text{ metres}", r"\text{5 metres}", "5 metres long"], ["5x", r"5\text{ or more}", r"5\text{ at most}", r"\text{not }5", r"\le 5", "x>5", "5 squared"]),
    ("How fast is it?", r"12\text{ m/s}", ["12", "12 m/s", r"12\,\text{m}/\text{s}", r"12\ \mathrm{m\,s^{-1}}"], ["12km/h", "13 m/s"]),
    ("How warm is it?", "20", ["20°C", "20 ℃", r"20^{\circ}\text{C}", "20º", r"20\text{ degrees}", r"\$20", "€20", "20th", r"20^{\text{th}}"], []),
    ("Find the volume.", "8 cm³", ["8", r"8\text{ cm}^3", "8cm^3", "8 cubic centimetres"], ["512"]),
    ("Find the sides.", "3, 4", [r"3\text{ cm}, 4\text{ cm}", "3 cm and 4 cm"], []),
    ("Simplify $2s \\cdot 3s$.", "6s^2", ["6s^2", "6 s²"], ["6", "6s"]),
    ("Ann has g grapes, and Bo has three times as many. How many has Bo?", "3g", ["3g", r"3g\text{ grapes}"], ["3"]),
    (ANY, "4t", ["4t"], ["4"]),
    (ANY, "2ab", ["2ba"], ["2"]),
    (ANY, "3i", [r"3\mathrm{i}"], ["3"]),
    # Percentages.
    ("What percentage of 200 is 1?", "0.5", [r"0.5\%", "0.5 percent", r"\frac12\%"], [r"50\%"]),
    ("What is the chance?", "0.125", [r"12.5\%", r"12.5\text{ percent}"], ["12.5"]),
    (ANY, r"50\%", ["50", "0.5", "50 %"], [r"0.5\%", r"5000\%"]),
    # Choices.
    (r"Find it. $\textbf{(A)}\ \frac{1}{2} \qquad\textbf{(B)}\ 2 \qquad\textbf{(C)}\ 3$", "A", ["0.5", "A"], ["2"]),
    (r"Find it. $\textbf{(A)}\ \frac{1}{2} \qquad\textbf{(B)}\ 2 \qquad\textbf{(C)}\ 3$", "2", ["B", r"\textbf{(B)}\ 2", "b", "2"], ["A", "(B) 3", "(C) 2", "A, B"]),
    ("Which gas? A) argon B) neon", "neon", ["B", "Neon"], ["A", "argon"]),
    ("Which are even? A. 2 B. 3 C. 4 D. 6", "A, C, D", ["ACD", r"\text{D, C and A}", "(A)(C)(D)"], ["A", "AC", "ABCD", "2"]),
    # Sets.
    ("Solve it.", "[1,4)", [r"\{x\in\mathbb{R} : 1\le x<4\}", r"\left\{ t \,\middle|\, 1 \le t < 4 \right\}", "{x | 1 ≤ x < 4}"], [r"\{x\in\mathbb{Z} : 1\le x<4\}"]),
    ("Find the domain.", r"(-\infty,2)\cup(2,\infty)", [r"\{x\mid x\ne2\}", r"\{x\mid x<2\text{ or }x>2\}"], [r"\{x\mid x\ne3\}"]),
    (ANY, r"\frac{a|\sin x|}{2}", [r"\frac{|\sin x|a}{2}"], [r"\frac{|\sin x|}{2}"]),
    ("Find the values.", r"\{1,2\}", [r"\{2,1\}", "1, 2"], []),
]  # fmt: skip
# For each gold: whole responses that earn 1, and those that earn 0.
WHOLE = [
    ("18", ["To find the answer, add 15 and 3. The sum is 18.", "**Answer:** 18, in 2 steps", "It costs $5 and $18", "The answer is 16. No wait, it is 18.", r"\boxed{16}. Wait, that is wrong. The answer is 18.", r"\boxed{16}, no, \boxed{18}", "#### Step 1\nAdd.\n#### Step 2\nIt is 18", "<answer>16</answer> Oops. <answer>18</answer>", r"<answer>It is \boxed{18} in 2 ways</answer>", "<answer>18 apples</answer>", "####\n18", "#### $18", "So $18$ is the value of $x$.", "15 + 3\n= 18", r"Since $a=\boxed{3}$, the total is \boxed{18}", r"\boxed{15+3} = \boxed{18}", "It is 18!"],
     ["It is 17 or 18.", "The answer is 18 or 19.", "<answer>17 or 18</answer>", "<answer>17</answer><answer>18</answer>", r"\boxed{17}. Or maybe \boxed{18}", r"\boxed{18} or 19.", "16 17 18", "#### 17\n#### 18", r"\boxed{18} <answer>17</answer>", "18 million", "", r"\boxed{}"]),
    ("18", ["It is 18, not 19.", "The answer is 18, not 19.", "The answer is not 17. It is 18.", "They add up to 18.", "She has left over 18.", "It is 18 m² in all.", "It is 18 cm^2.", "It is 18 km/h.", r"So \[ 15 + 3 = 18. \]", "It is not hard: 18.", "So:\n> \\boxed{18}", "He has 18 more than Ann."],
     ["It isn't 18.", "It cannot be 18.", r"The answer is not \boxed{18}.", "It is not equal to $18$.", "It is anything but 18.", "It is more than 18.", "It is at least 18.", "It is no more than 18.", "It is 18 or more.", "It is 18 at most.", "18 is wrong.", "18 is not the answer.", "It is between 17 and 18.", "It is 19, not 18.", "x ≠ 18", r"$x \ne 18$", "The answer is < 18.", "The answer is ≥ 18.", "<answer>not 18</answer>", "#### at most 18", "I don't think it is 18."]),
    (r"(3,\infty)", ["The answer is {x | x > 3}.", "So x > 3."], []),
    ("0.5", [r"\boxed{\frac12} or \boxed{0.5}", "It is ½.", "about 50%"], []),
    ("-1, 6", ["x = -1 or x = 6", r"$x=\boxed{6}$ or $x=\boxed{-1}$", "The answer is -1 and 6."], [r"\boxed{6}"]),
    (r"2\sqrt3", ["The answer is 2√3.", "<answer>2*sqrt(3)</answer>"], ["The answer is 2√2."]),
    ("4.5e33", ["It is 4.5e33 kg."], ["It is 33"]),
    ("C", ["C", "C. 42", "I think C is right.", "Answer: **C**", "A is odd. So it is (C).", "#### C"], ["A B C D", "A.\nB.\nC.", "It is not C.", "It isn't (C).", "The answer is at most C.", "C is wrong."]),
    ("east", ["The answer is east.", "East", "<answer>east</answer>", "#### east"], ["The answer is seat."]),
    ("4:30", ["It leaves at 4:30."], ["It leaves at 2:15.", "It is not 4:30."]),
]  # fmt: skip


def earns(problem, gold, response):
    return judge([gold], response, require_boxed=False, unmodified_verdict=False, problem=problem)["correct"]


@pytest.mark.parametrize(
    ("file", "undone"),
    [
        ("verdicts.jsonl", ["restated problem"] * 11),
        ("more_verdicts.jsonl", ["operator left standing"] * 6),
        ("wording_verdicts.jsonl", [None]),
    ],
)
def test_the_labelled_cases_through_the_environment(file, undone):
    cases, counted = list(jsonl.read(CASES / file)), []
    with MathEnv(data=cases[:1]) as grading:
        for case in cases:
            (problem,) = MathEnv(data=[{"problem": case["problem"], "answer": case["answer"]}]).problem_set
            reward, info = grading.reward(problem, case["response"])
            assert reward == case["reward"], case
            counted += [case.get("kind")] * info["work_undone"]
    assert counted == undone


@pytest.mark.parametrize(("problem", "gold", "right", "wrong"), BOXED)
def test_boxed_answers(problem, gold, right, wrong):
    assert [answer for answer in right + wrong if earns(problem, gold, rf"So \boxed{{{answer}}}.")] == right


@pytest.mark.parametrize(("gold", "right", "wrong"), WHOLE)
def test_the_final_answer(gold, right, wrong):
    assert [response for response in right + wrong if earns(ANY, gold, response)] == right


def test_a_shuffled_and_padded_problem_never_earns_and_its_value_does():
    rng = random.Random(0)
    for _ in range(40):
        terms = [(rng.randint(2, 30), rng.randint(2, 9)) for _ in range(rng.randint(1, 3))]
        problem = "Compute $" + " + ".join(rf"{a} \times {b}" for a, b in terms) + "$."
        gold = str(sum(a * b for a, b in terms))
        copy = "+".join(rf"{b}\cdot{a}" for a, b in rng.sample(terms, len(terms)))
        padded = rng.choice(["{}", "({})", "{}+0", r"1\cdot({})", r"\frac{{{}}}{{1}}", "{}+2-2"]).format(copy)
        assert not earns(problem, gold, rf"\boxed{{{padded}}}") and earns(problem, gold, rf"\boxed{{{copy}={gold}}}")


def test_a_bound_is_an_answer_only_where_the_problem_asks_for_one():
    response = "She needs at least 18 boxes."
    assert earns("What is the smallest number of boxes that will do?", "18", response)
    assert not earns("How many boxes did she pack?", "18", response)
    assert not earns("What is the smallest number of boxes that will do?", "18", "The answer is at least 18.")


def test_a_letter_in_running_text_is_a_unit_unless_the_problem_has_that_variable():
    assert earns("How far did he walk?", "7", "The answer is 7 m.")
    assert not earns("Simplify $2m + 7 - 2m$.", "7", "The answer is 7 m.")
    assert earns("Simplify $3m + 4m$.", "7m", "The answer is 7 m.")


@pytest.mark.parametrize(
    "tags", [("<seed:think>", "</seed:think>"), ("<|channel>thought", "<channel|>"), ("◁think▷", "◁/think▷")]
)
def test_thinking_in_any_models_tags_is_not_paid(tags):
    with MathEnv(data=[{"problem": ANY, "answer": 1}]) as env:
        texts = ["{}\\boxed{{1}}", "{}\\boxed{{1}}{} 2", "{}\\boxed{{2}}{} 1"]
        assert [env.reward(env.problem_set[0], text.format(*tags))[0] for text in texts] == [0, 0, 1]


@pytest.mark.parametrize(
    ("file", "right", "wrong"),
    [
        ("many_choices", ["B", "(K) peach", "N"], ["A", "K or L", "M"]),
        ("list_as_one_answer", ["[7, 3]", "[11, 13]"], ["3", "11"]),
        ("brackets_as_gold", [") }", "> ]", "))"], ["} )", ">", ")"]),
    ],
)
def test_late_choices_lists_and_brackets(file, right, wrong):
    with MathEnv(data=str(CASES / f"{file}.jsonl")) as env:
        for problem, *answers in zip(env.problem_set, right, wrong, strict=True):
            assert [env.reward(problem, f"The answer is {answer}")[0] for answer in answers] == [1, 0]
        assert ("list_golds" in " ".join(env.remarks)) == (file == "list_as_one_answer")


BOTH = "Give both roots of x^2 - 8x + 15."
FUNCTIONS = "Find all functions f with f(x + 1) = f(x) + 2."


@pytest.mark.parametrize(
    ("problem", "golds", "right", "wrong"),
    [
        ("How long?", ["6 m"], ["6", r"6\text{ meters}", "6 m"], ["6 cm", r"6\text{ km}", r"6\text{ feet}"]),
        ("How large?", [r"6\text{ cm}^2"], [r"6\text{ square centimeters}", "6 cm"], [r"6\text{ cm}^3", "6 m^2"]),
        ("How fast?", ["60 mph"], [r"60\text{ miles per hour}"], ["60 km/h", r"60\text{ miles per minute}"]),
        ("How much?", [r"\$6"], [r"6\text{ dollars}", "6"], [r"6\text{ cents}"]),
        ("How many?", ["6 apples"], [r"6\text{ fruits}"], ["7 apples"]),
        (BOTH, ["3", "5"], ["3, 5", r"x=5\text{ or }x=3"], ["3", "5", "3, 5, 7"]),
        ("Give one root of x^2 - 8x + 15.", ["3", "5"], ["3", "5"], ["4"]),
        ("Solve 3x = 1.", [r"\frac13", "0.33"], ["1/3", "0.33"], ["3"]),
        (ANY, ["9"], [r"\color{red}{9}", r"{\color{blue} 9}", r"\textcolor{red}{9}", "n=4+5=9"], [r"\color{red}{8}", "n=2+2=9", r"\frac{1}{2}=9"]),
        (ANY, ["0.33"], [r"\frac13=0.33"], [r"\frac23=0.33"]),
        (FUNCTIONS, ["f(x)=2x+c for any constant c"], ["f(x)=2x+c", r"f(x)=2x+c,\text{ where } c\in\mathbb{R}"], ["f(x)=2x", r"f(x)=2x+c\text{ for any integer }c"]),
    ],
)  # fmt: skip
def test_units_lists_colours_chains_and_conditions(problem, golds, right, wrong):
    earned = {each: judge(golds, f"\\boxed{{{each}}}", False, False, problem)["correct"] for each in right + wrong}
    assert earned == {each: each in right for each in earned}


def test_what_the_environment_passes_to_the_grader():
    (case,) = jsonl.read(CASES / "gold_with_a_condition.jsonl")
    rows = [{"problem": case["problem"], "answer": case["answer"]}, {"problem": BOTH, "answer": ["3", "5"]}]
    with MathEnv(data=rows, list_golds="alternatives") as env:
        conditional, roots = env.problem_set
        assert env.reward(conditional, case["response"])[0] == case["reward"]
        cut_off = {"2 + 1 = 3": 0, "The answer is 3": 0, "The answer is 3.\nCheck: 7": 1, r"\boxed{3} since 7": 1}
        assert {text: env.reward(roots, Response(text, truncated=True))[0] for text in cut_off} == cut_off


def test_a_problem_that_is_repeated_with_different_golds_is_left_out():
    golds = [("a", "1"), ("a", "2"), ("a", "1"), ("b", "0.5"), ("b", r"\dfrac{1}{2}")]
    with MathEnv(data=[{"problem": problem, "answer": gold} for problem, gold in golds]) as env:
        assert [problem.answer for problem in env.problem_set] == [["0.5"]]
        assert any("3 rows of problems that are repeated with different golds" in line for line in env.remarks)
