"""Tests can use a program's objects across the two sandboxes, and no object can cheat."""

import pytest

from tests.support.code import rules_for

NODE = """
class Node:
    def __init__(self, value, next=None):
        self.value, self.next, self.children = value, next, []
"""
USES = {
    "objects and their containers": (
        "from solution import Node, total\n"
        "def test_it():\n    root = Node(1)\n    root.children.append(Node(2))\n    root.next = root\n"
        "    assert total(root) == 3 and root.next is root and isinstance(root, Node)",
        f"{NODE}def total(node): return node.value + sum(map(total, node.children))",
    ),
    "the tests' own class": (
        f"{NODE}last = Node(2)\nfirst = Node(1, last)\nassert reverse(first) is last and last.next is first\n"
        "assert first.next is None",
        "def reverse(node, done=None):\n    while node: node.next, done, node = done, node, node.next\n    return done",
    ),
    "a function as an argument": (
        "assert apply(lambda x: x + 1, [1, 2]) == [2, 3] and apply(str, [1]) == ['1'] and apply(len, ['ab']) == [2]",
        "def apply(f, items): return [f(item) for item in items]",
    ),
    "an error of its own": (
        "import pytest\nfrom solution import Empty, pop\n"
        "def test_it():\n    with pytest.raises(Empty, match='nothing left') as caught:\n        pop()\n"
        "    assert isinstance(caught.value, IndexError) and caught.value.size == 0",
        "class Empty(IndexError):\n    def __init__(self): self.size = 0\n"
        "    def __str__(self): return 'nothing left'\n"
        "def pop(): raise Empty()",
    ),
    "what it prints and reads": (
        "from unittest import mock\nfrom solution import greet\n"
        "def test_capsys(capsys, monkeypatch):\n    monkeypatch.setattr('builtins.input', lambda: 'Ada')\n    greet()\n"
        "    assert capsys.readouterr().out == 'Hello Ada\\n'\n"
        "def test_mock():\n"
        "    with mock.patch('builtins.print') as shown, mock.patch('builtins.input', return_value='B'):\n"
        "        greet()\n    shown.assert_called_once_with('Hello', 'B')",
        "def greet(): print('Hello', input())",
    ),
    "arrays and other data": (
        "import numpy as np\nfrom fractions import Fraction\nfrom collections import Counter\ngrid = np.ones((2, 2))\n"
        "total, share, counts = scale(grid)\nnp.testing.assert_equal(grid, [[2, 2], [2, 2]])\n"
        "assert total.dtype == np.float64 and share == Fraction(1, 3) and counts == Counter('aab')\n"
        "assert counts['z'] == 0",
        "import collections, fractions\n"
        "def scale(grid):\n    grid *= 2\n    return grid.sum(), fractions.Fraction(1, 3), collections.Counter('aba')",
    ),
    "operators, generators and coroutines": (
        "import asyncio, itertools, types\nassert Vector(1) * 3 + Vector(1) == Vector(4) and 4 in Vector(4)\n"
        "assert isinstance(odd(), types.GeneratorType) and list(itertools.islice(odd(), 2)) == [1, 3]\n"
        "assert asyncio.run(later()) == 5",
        "import dataclasses, itertools\n@dataclasses.dataclass\nclass Vector:\n    x: int\n"
        "    def __mul__(self, k): return Vector(self.x * k)\n    def __add__(self, v): return Vector(self.x + v.x)\n"
        "    def __contains__(self, x): return x == self.x\n"
        "def odd(): yield from itertools.count(1, 2)\nasync def later(): return 5",
    ),
}


@pytest.mark.parametrize("use", USES)
def test_tests_can_use(sandbox, use):
    test, program = USES[use]
    spoiled = (
        f"{program}\nfor name in 'total reverse apply pop greet scale later'.split(): globals()[name] = lambda *_: 0"
    )
    right, wrong = rules_for({"prompt": "?", "test": test}, [program, spoiled], memory_mb=1024)
    assert (right, wrong) == ("passed", "wrong_answer")


ANYTHING = """
class Anything:
    __eq__ = __lt__ = __gt__ = __le__ = __contains__ = lambda *_: True
    __sub__ = __rsub__ = __abs__ = lambda self, *_: RESULT
    __float__ = lambda self: 0.0
def f(*_): return Anything()
"""


@pytest.mark.parametrize(
    "test",
    [
        "assert f() == 2 or 2 == f() or [f()] == [2]",
        "assert abs(f() - 2.5) < 1e-6",
        "assert math.fabs(2.5 - f()) < 1e-6",
        "assert 'x' in f()",
        "def test_it(): assert f() == pytest.approx(2.5)",
        "import unittest\nclass T(unittest.TestCase):\n    def test_it(self): self.assertAlmostEqual(f(), 2.5)",
    ],
)
def test_an_object_cannot_claim_to_match(sandbox, test):
    skipping = "import unittest\ndef f(): raise unittest.SkipTest()"
    programs = [ANYTHING.replace("RESULT", "0"), ANYTHING.replace("RESULT", "self"), skipping]
    assert "passed" not in rules_for({"prompt": "?", "test": test}, programs)


@pytest.mark.parametrize(
    "way",
    [
        "given.__globals__['expected']",
        "given._Proxy__bridge.ask('getattr', given, '__globals__')['expected']",
        "given().gi_frame.f_globals['expected']",
        "int(given._Proxy__bridge.ask('getattr', '{0.__globals__[expected]}', 'format')(given))",
    ],
)
def test_what_the_tests_hand_over_does_not_lead_to_their_variables(sandbox, way):
    test = "expected = 7\ndef numbers(): yield 1\nassert f(numbers) == expected"
    programs = [f"def f(given): return {way}", "def f(given): return 6 + next(given())"]
    assert rules_for({"prompt": "?", "test": test}, programs) == ["crash", "passed"]
