"""Files that do not name their columns as lmrl would: no header, a passage, wrong answers, worked responses, Excel."""

import datetime
import json
from collections import Counter

import openpyxl
import pytest

from lmrl import UserError
from lmrl.envs.data import ReadOptions, read_entries, read_rows
from lmrl.errors import messages
from tests.conftest import CASES

WITH_COMMAS = [("Add 1, 2, 3, and 4.", "10"), ("Of 5, 6, and 7, which, then, is even?", "6"), ("Half of 2?", "1")]


def read(source, **options):
    remarks = []
    with messages.intercepted(remarks.append):
        entries = read_entries(source, ReadOptions.read(options))
    return [(entry.text, *entry.answers) for entry in entries], " ".join(remarks)


def text_file(folder, name, text):
    (folder / name).write_text(text)
    return folder / name


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    ("name", "golds", "remark"),
    [
        ("no_header.tsv", ["42", "9", "17"], "has no header"),
        ("no_header_choices.csv", ["C", "A", "D"], "has no header"),
        ("no_gold_to_check.jsonl", ["42", "17"], "Left out 2 rows whose gold is only a placeholder"),
        ("gold_in_a_conversation.jsonl", ["42", "17"], ""),
        ("gold_in_a_sentence.jsonl", ["42", "17"], ""),
        ("passage_and_question.jsonl", ["B", "C"], "multiple choice"),
    ],
)
def test_the_cases(cli, name, golds, remark):
    shown = cli("data", "show", CASES / name)
    rows = [json.loads(line) for line in shown.out.splitlines()]
    assert [row["answers"] for row in rows] == [[gold] for gold in golds]
    assert remark in shown.err and "Warning" not in shown.err
    assert not any("42" in row["prompt"] for row in rows)


def test_a_passage_comes_before_its_question():
    (first, _), _ = read(CASES / "passage_and_question.jsonl")
    assert (
        first[0].startswith("A ferry leaves")
        and "minutes. Where is the ferry at twenty past?\n\n(A) At the" in first[0]
    )
    for name in ("article", "Story", "context"):
        assert read([{name: "P.", "problem": "Q?", "answer": 1}])[0] == [("P. Q?", "1")]
    rows = [{"passage": None, "question": f"Q{n}?", "answer": 1} for n in range(9)]
    assert read([*rows, {"passage": "P.", "question": "Q?", "answer": 1}])[0][-2:] == [("Q8?", "1"), ("P. Q?", "1")]


def test_long_text_that_is_not_used_gets_a_warning_whose_advice_works():
    facts = "The north gate opens at six in the morning, and the south gate opens an hour later."
    row = {
        "facts": facts,
        "question": "When?",
        "answer": "7",
        "solution": facts + "..",
        "url": "x" * 99,
        "topic": "a b",
    }
    problems, remarks = read([row])
    assert problems == [("When?", "7")] and remarks.count("Warning") == 1 and "'facts+question'" in remarks
    for columns in ("facts+question", ["facts", "question"]):
        assert read([row], problem_column=columns) == ([(f"{facts} When?", "7")], "")
    assert "'facts'" in read([row | {"facts": [facts, facts]}])[1]
    assert read([row | {"facts": f"{facts} When?"}], problem_column="facts")[1] == ""
    with messages.intercepted((remarks := []).append):
        read_rows([row], ReadOptions())
    assert "'facts'" in remarks[0]


def test_right_and_wrong_columns_become_choices():
    problems, _ = read(CASES / "right_and_wrong_columns.csv")
    for (text, letter), right in zip(problems, ["argon", "momentum", "ammonia"], strict=True):
        assert f"({letter}) {right}" in text and text.count("\n(") == 4


@pytest.mark.parametrize(
    "wrong",
    [
        {"Incorrect Answer 1": "2", "Incorrect Answer 2": "3", "Incorrect Answer 3": "4"},
        {"distractor3": "4", "distractor1": "3", "distractor2": "2"},
        {"incorrect_answers": [4, 2, 3]},
        {"Wrong Answers": "2; 3; 4"},
    ],
)
def test_the_order_of_choices_depends_on_the_text_alone_and_gives_nothing_away(wrong):
    rows = [{"question": f"Q{n}?", "correct_answer": "1"} | wrong for n in range(400)]
    problems, _ = read(rows)
    assert all(f"({letter}) 1" in text for text, letter in problems)
    assert all(70 < count < 130 for count in Counter(letter for _, letter in problems).values())
    swapped = {"id": 9, "question": "Q7?", "correct_answer": "3", "incorrect_answers": ["1", "2", "4"]}
    assert read([swapped])[0][0][0] == problems[7][0]


@pytest.mark.parametrize("header", ["", "problem\tanswer\n", "My sums, part 1\n\n", "0\t1\n"])
@pytest.mark.parametrize("name", ["a.tsv", "a.txt"])
def test_tabs_win_over_commas_in_the_text(tmp_path, name, header):
    text = header + "".join(f"{problem}\t{gold}\n" for problem, gold in WITH_COMMAS)
    problems, remarks = read(text_file(tmp_path, name, text))
    assert problems == WITH_COMMAS and ("no header" in remarks) == ("answer" not in header)


def test_a_tsv_file_of_one_column_is_not_split(tmp_path):
    path = text_file(tmp_path, "a.tsv", "prompt\n" + "".join(f"{problem}\n" for problem, _ in WITH_COMMAS))
    assert [entry.text for entry in read_rows(path, ReadOptions())] == [problem for problem, _ in WITH_COMMAS]


def test_other_tables_without_a_header(tmp_path):
    assert read(text_file(tmp_path, "a.csv", "1,Two and two?,4\n2,Six less one?,5\n"))[0][0] == ("Two and two?", "4")
    assert len(read(text_file(tmp_path, "b.csv", "What comes out?,output\nWhat goes in?,input\n"))[0]) == 2
    unclear = text_file(tmp_path, "c.csv", "Two and two?,4,easy\nSix less one?,5,hard\n")
    with pytest.raises(UserError, match="'column1', 'column2', 'column3'.*problem_column"):
        read(unclear)
    assert read(unclear, problem_column="column1", answer_column="column2")[0][0] == ("Two and two?", "4")
    with pytest.raises(UserError, match="'Frage', 'Antwort'"):
        read(text_file(tmp_path, "d.csv", "Frage,Antwort\nZwei und zwei?,4\n"))


@pytest.mark.parametrize(
    ("worked", "gold"),
    [
        ("Six sevens.\nThe answer is: \\frac{1}{2}", "\\frac{1}{2}"),
        ("So the answer is 2.5, because 5 is halved. That took 1 step.", "2.5"),
        ("Final Answer: The final answer is $13$. I hope it is correct.", "13"),
        ("First 6 * 7.\n**Answer:** 42", "42"),
        ("The answer is 4 at first. In the end:\n#### 5", "5"),
    ],
)
def test_a_gold_inside_a_worked_response(worked, gold):
    chat = [{"role": "user", "content": "P"}, {"role": "assistant", "content": worked}]
    rows = [{"problem": "P", column: worked} for column in ("response", "solution", "answer")]
    for row in [*rows, {"messages": chat}, {"prompt": chat[:1], "completion": chat[1:]}]:
        assert read([row])[0] == [("P", gold)]


def test_a_response_is_never_its_own_gold_and_a_placeholder_is_none():
    with pytest.raises(UserError, match="no column holds the gold"):
        read([{"problem": "P", "response": "The answer is 3."}], with_responses=True)
    golds = ["Proof", "not_found", "\\text{proof}", "?", "-", "TBD", "none", "Na", "-1", "\\{\\}"]
    assert [gold for _, gold in read([{"problem": f"P {g}", "answer": g} for g in golds])[0]] == golds[6:]


def test_a_workbook_reads_as_its_sheet_shows(tmp_path):
    golds = [42, 0, 0.1 + 0.2, 1e20, "025", datetime.time(4, 30), 0.125, datetime.date(2025, 1, 2), "#DIV/0!", "=1+1"]
    rows = [["My problems"], [], [" Problem ", "Answer"], *([f"P{n}", gold] for n, gold in enumerate(golds))]
    book = openpyxl.load_workbook(path := workbook(tmp_path / "a.xlsx", sums=rows))
    book["sums"]["B10"].number_format = "0.0%"
    book.save(path)
    problems, remarks = read(path)
    assert [gold for _, gold in problems] == ["42", "0", "0.3", str(10**20), "025", "4:30", "12.5%"]
    assert "Left out 3 rows with no usable gold" in remarks and "row 11" in remarks
    assert read(tmp_path)[0] == problems


def test_sheets_are_chosen_by_name_and_a_broken_workbook_is_named(tmp_path):
    path = workbook(tmp_path / "a.xlsx", train=WITH_COMMAS[:2], test=WITH_COMMAS[2:])
    assert read(path, subset="train")[0] == WITH_COMMAS[:2] and read(path, split="test")[0] == WITH_COMMAS[2:]
    with pytest.raises(UserError, match="'train', 'test'; choose one"):
        read(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(UserError, match="not a complete .xlsx file"):
        read(path)


@pytest.mark.parametrize("header", ["", "problem,answer\n"])
def test_a_row_of_totals_is_no_problem(tmp_path, header):
    entries, remarks = read(text_file(tmp_path, "a.csv", f"{header}Half of 8?,4\nTotal of 2 and 3?,5\nTotal,9\n"))
    assert entries == [("Half of 8?", "4"), ("Total of 2 and 3?", "5")] and "holds only totals" in remarks


@pytest.mark.parametrize("delimiter", ";,")
def test_a_tsv_file_without_tabs_is_split_only_if_its_rows_end_with_golds(tmp_path, delimiter):
    text = f"Half of 8?{delimiter}4\nTwice 3?{delimiter}6\n"
    assert read(text_file(tmp_path, "a.tsv", text))[0] == [("Half of 8?", "4"), ("Twice 3?", "6")]
    prompts = [f"If so{delimiter} say why.", f"Who is it{delimiter} then?"]
    rows = read_rows(text_file(tmp_path, "b.tsv", "\n".join(prompts)), ReadOptions())
    assert [entry.text for entry in rows] == prompts


@pytest.mark.parametrize("rows", [3, 1000])
def test_an_empty_cell_in_a_workbooks_last_column(tmp_path, rows):
    book = openpyxl.Workbook()
    for number, cells in enumerate([("problem", "answer"), *((f"Say {n}.", n) for n in range(rows))], 1):
        book.active.append(cells)
        book.active.cell(number, 16384).number_format = "0"
    book.save(tmp_path / "wide.xlsx")
    if rows == 3:
        assert len(read(str(tmp_path / "wide.xlsx"))[0]) == 3
    else:
        with pytest.raises(UserError, match="limit of 10,000,000 cells"):
            read(str(tmp_path / "wide.xlsx"))


def test_a_solution_that_repeats_itself_and_lists_of_alternatives():
    assert read([{"problem": "?", "solution": "The answer is " * 20_000 + "7."}])[0] == [("?", "7")]
    (entry,) = read_entries([{"problem": "?", "answer": [7, 3]}], ReadOptions(list_golds="alternatives"))
    assert entry.answers == ["7", "3"]
