import pytest

from lmrl import UserError
from lmrl.envs import MathEnv
from lmrl.envs.grading.verdict import judge
from tests.conftest import CASES
from tests.support.reading import read

TEXTS = ["ten", "two", "six"]


def letters(golds, choices=TEXTS, **options):
    remarks = []
    rows = [{"question": f"Q{n}", "choices": choices, "answer": gold} for n, gold in enumerate(golds)]
    return "".join(answers[0] for _, answers in read(rows, remarks, **options)), remarks


@pytest.mark.parametrize("path", sorted(CASES.glob("choices_*")), ids=lambda path: path.name)
def test_the_prompt_shows_the_choices_and_only_the_right_letter_scores(path):
    problems = MathEnv(data=str(path)).problem_set
    assert "\n(A) 13\n(B) 36\n(C) 42\n(D) 49\n" in problems[0].text and "letter" in problems[0].text
    paid = [c for p in problems for c in "ABCD" if judge(p.answer, rf"\boxed{{{c}}}", False, False, p.text)["correct"]]
    assert paid == ["C", "A", "D"]


@pytest.mark.parametrize(
    "cells",
    [
        {"options": "A. ten B. two C. six"},
        {"options": "a ) ten , b ) two , c ) six"},
        {"options": "A) ten\nB) two\nC) six"},
        {"options": "['(A) ten' '(B) two' '(C) six']"},
        {"options": '["ten", "two", "six"]'},
        {"choices": [{"label": label, "text": text} for label, text in zip("ABC", TEXTS, strict=True)]},
        {"choices": {"C": "six", "A": "ten", "B": "two", "D": None}},
        {"Option A": "ten", "Option B": "two", "Option C": "six", "Option D": ""},
        {"choice1": "ten", "choice2": "two", "choice3": "six"},
    ],
)
def test_layouts(cells):
    assert read([{"question": "Q", "answer": "b"} | cells]) == [("Q\n\n(A) ten\n(B) two\n(C) six", ["B"])]


def test_what_golds_mean_is_decided_for_the_whole_file():
    assert letters([1] * 300 + [0])[0] == "B" * 300 + "A"
    found, remarks = letters(["1", "2", "3", "3", "9"])
    assert found == "ABCC" and "counted from 1" in remarks[0] and "1 row whose gold is none" in remarks[1]
    assert letters(["six", "ten"])[0] == "CA"
    assert letters([2, 7], choices=["7", "2", "9"])[0] == "BA"
    assert letters(["1", "2"], choices={"text": TEXTS, "label": ["1", "2", "3"]})[0] == "AB"


def test_where_it_cannot_be_told_the_reader_asks():
    with pytest.raises(UserError, match="from 0 or indices counted from 1. Set `choice_golds`"):
        letters([1, 2])
    with pytest.raises(UserError, match="own text or indices"):
        letters([0, 2], choices=["2", "1", "0"])
    assert letters([1, 2], choice_golds="index1")[0] == "AB"


def test_columns_that_only_look_like_choices():
    assert read([{"problem": "max?", "a": 1, "b": 2, "c": 3, "answer": 3}]) == [("max?", ["3"])]
    assert read([{"problem": "P", "options": ["x", "y"], "answer": 9}], choices_column=False) == [("P", ["9"])]


def test_golds_inside_mappings_and_tags_and_a_row_with_no_problem():
    assert [answers for _, answers in read(CASES / "nested_gold.jsonl")] == [["42"], ["29"], ["17"]]
    assert read([{"problem": "P", "answer": '{"Answer": 7, "id": 1}'}]) == [("P", ["7"])]
    assert read([{"problem": "P", "solution": "#### Step 1\nSo \\boxed{3}.\n<answer> $7$ </answer>"}]) == [("P", ["7"])]
    assert (
        len(read(CASES / "empty_problem_cell.csv", remarks := [])) == 2 and "1 row with an empty problem" in remarks[0]
    )
