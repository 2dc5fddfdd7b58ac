"""What tests of several areas share."""

import json
import os
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent


def trials(count):
    """Seeds of a property test; SKIPFREE_TRIALS multiplies their number for a long campaign."""
    return range(count * int(os.environ.get("SKIPFREE_TRIALS", "1")))


def hard_cases(kind):
    """The stiff and near-critical models of `kind`, "qbd" or "fluid", by name."""
    cases = json.loads((ROOT / "tests/data/hard.json").read_text())
    return {
        case["name"]: {k: np.array(v) for k, v in case.items() if k not in ("kind", "name")}
        for case in cases
        if case["kind"] == kind
    }


def published(name):
    """One of the papers' worked examples."""
    return json.loads((ROOT / "tests/data/published.json").read_text())[name]


def assert_entrywise(found, expected, rtol):
    """Every entry is right to `rtol` relative to itself, so zeros must be zeros."""
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=0, equal_nan=False)


def stationary_vector(rates):
    """The stationary law of the irreducible chain with these off-diagonal rates, by GTH."""
    a = np.array(rates, dtype=float)
    for k in range(len(a) - 1, 0, -1):
        a[:k, k] /= a[k, :k].sum()
        rows = np.flatnonzero(a[:k, k])
        a[rows, :k] += np.outer(a[rows, k], a[k, :k])
    law = np.ones(len(a))
    for k in range(1, len(a)):
        law[k] = law[:k] @ a[:k, k]
    return law / law.sum()
