"""What counts as a change of model."""

import importlib
import itertools
import sys
import textwrap

import numpy as np
import pytest

from skipfree._sweep.fingerprint import fingerprint

HEADER = """
import collections, dataclasses, enum, functools, logging, threading, typing
import numpy as np, pandas as pd, scipy.stats, skipfree
"""
_numbers = itertools.count()


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Import a new module with this text."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(text, name=None):
        name = name or f"user_model_{next(_numbers)}"
        (tmp_path / f"{name}.py").write_text(HEADER + textwrap.dedent(text))
        importlib.invalidate_caches()
        monkeypatch.delitem(sys.modules, name, raising=False)
        return importlib.import_module(name)

    return load


PLACES = {
    "code": "def model(x): return x * @@",
    "second lambda of a line": "other, model = (lambda x: x), (lambda x: x * @@)",
    "inner lambda": "model = (lambda a: lambda x: x * @@)(0)",
    "default": "def model(x, a=@@): return x * a",
    "keyword default": "A = @@\ndef model(x, *, a=A): return x * a",
    "closure": "def make(a): return lambda x: x * a\nmodel = make(@@)",
    "partial": "model = functools.partial(lambda x, a: x * a, a=@@)",
    "global in a comprehension": "A = @@\ndef model(x): return [A * v for v in [x]]",
    "helper": "def help(x): return x and @@ * help(x - 1)\ndef model(x): return help(x)",
    "cached helper": "@functools.cache\ndef f(x): return @@\ndef model(x): return f(1)",
    "vectorized": "model = np.vectorize(lambda x: x * @@)",
    "decorated": """
        def twice(f):
            @functools.wraps(f)
            def wrapper(x): return @@ * f(x)
            return wrapper
        model = twice(np.sum)""",
    "large array": "A = np.zeros(5000); A[2500] = @@\ndef model(x): return A.sum()",
    "template": "A = np.array([0., @@])\ndef model(x):\n A[0] = x\n return A.sum()",
    "dict partly written": "A = {'mu': @@}\ndef model(x):\n A['x'] = x\n return A['mu']",
    "frame": "A = pd.DataFrame({'a': [@@]})\ndef model(x): return A.a.sum()",
    "set": "A = {'a', 'b', @@}\ndef model(x): return x in A",
    "scipy law": "A = scipy.stats.gamma(@@)\ndef model(x): return A.rvs() * 0",
    "process": "A = skipfree.PH.erlang(2, @@)\ndef model(x): return A.mean()",
    "superposition": """
        A = skipfree.superpose(skipfree.MAP.poisson(@@), skipfree.MAP.poisson(1))
        def model(x): return A.blocks.sum() + A.scv()""",
    "dataclass": """
        @dataclasses.dataclass(slots=True)
        class Config:
            rate: float
        A = Config(@@)
        def model(x): return A.rate""",
    "callable object": """
        class Model:
            def __init__(self): self.rate, self.calls = @@, 0
            def __call__(self, x):
                self.calls += 1
                return self.rate
        model = Model()""",
    "method of a method": """
        class Base:
            @staticmethod
            def rate(): return @@
        class Model(Base):
            def run(self, x): return self.rate()
        model = Model().run""",
    "state beside a parameter": """
        A, COUNT, LOG, CACHE, SEEN = @@, 0, [], {}, [0]
        LOCK, LOGGER = threading.Lock(), logging.getLogger(__name__)
        def model(x):
            global COUNT
            with LOCK:
                COUNT += 1; SEEN[0] += 1; LOG.append(x); CACHE[x] = A; LOGGER.debug("ran")
            return CACHE[x]""",
    "table of parameters": """
        A = {'mu': @@}
        def model(x):
            for name, value in {'x': x}.items(): A[name] = value
            return A['mu']""",
    "named tuple": """
        class Config(typing.NamedTuple):
            mu: float
            def rate(self): return @@ * self.mu
        A = Config(1)
        def model(x): return A.rate()""",
    "enum": """
        class Policy(enum.Enum):
            FAST = 1
            def rate(self): return @@
        A = Policy.FAST
        def model(x): return A.rate()""",
    "dict with a default": "A = collections.defaultdict(lambda: @@)\ndef model(x): return len(A)",
    "attribute of the function": """
        def model(x):
            model.calls += 1
            return model.rate
        model.rate, model.calls = @@, 0""",
    "limit that makes a bad point": """
        A = @@
        def model(x):
            if x > A: raise skipfree.UnstableError("too much")""",
    "limit whose error is caught": """
        A = @@
        def check(x):
            if x > A: raise ValueError
        def model(x):
            try: check(x)
            except ValueError: return 0""",
    "flags": """
        class Flags(enum.Flag):
            X, Y = 1, 2**@@
        def model(x): return Flags.X | Flags.Y""",
    "counter in a class": """
        class Config:
            rate, calls = @@, 0
        def model(x):
            Config.calls += 1
            return Config.rate""",
    "updated": """
        A, SEEN = {'mu': @@}, set()
        def model(x):
            A.update(x=x); SEEN.update([x])
            return A['mu']""",
    "no source": "exec('def model(x): return x * @@')",
}


@pytest.mark.parametrize("place", PLACES)
def test_a_change_is_seen_but_a_run_is_not(load, place):
    first, same, other = (load(PLACES[place].replace("@@", n)).model for n in "223")
    first(1)
    assert fingerprint(first, ["x"]) == fingerprint(same, ["x"]) != fingerprint(other, ["x"])


@pytest.mark.parametrize(
    "text",
    [
        "import user_helpers\ndef model(x): return user_helpers.scale(x)",
        "def model(x):\n from user_helpers import scale\n return scale(x)",
    ],
)
def test_users_modules_are_followed(load, text):
    prints = []
    for rate, unused in [(1, 1), (1, 22), (333, 1)]:
        load(f"RATE = {rate}\nUNUSED = {unused}\ndef scale(x): return RATE * x", "user_helpers")
        prints.append(fingerprint(load(text).model))
    assert prints[0] == prints[1] != prints[2]


@pytest.mark.parametrize(
    "text",
    [
        "def rate(config): return config.RATE\ndef model(x): return rate(user_config)",
        "def model(x): return getattr(user_config, 'RATE')",
        "model = functools.partial(lambda x, config: config.RATE, config=user_config)",
    ],
)
def test_module_that_is_handed_on_counts_whole(load, text):
    prints = []
    for rate in (1, 1, 22):
        load(f"RATE = {rate}", "user_config")
        prints.append(fingerprint(load(f"import user_config\n{text}").model))
    assert prints[0] == prints[1] != prints[2]


def test_comments_layout_and_names_do_not_count(load):
    plain = load("def model(x): return np.sqrt(x) + 1").model
    dressed = load('''
        def renamed(x: float) -> float:
            """A docstring."""
            # A comment.
            return (
                np.sqrt(x) + 1
            )
    ''').renamed
    assert fingerprint(plain) == fingerprint(dressed)


def test_source_edited_after_import_is_not_believed(load):
    stale = load("def model(x): return x + 1", "user_edited").model
    fresh = load("def model(x): return x - 100", "user_edited").model
    assert stale(np.ones(1)) == 2 and fingerprint(stale) != fingerprint(fresh)
