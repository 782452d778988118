"""What R gives for a case: live where its package is installed, and else as it was recorded."""

import hashlib
import json
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from . import bridge

PACKAGES = ("ahaz", "survival", "timereg", "mets", "riskRegression")
KEY = pytest.StashKey()
RECORDED = Path(__file__).parent / "recorded"
RECORD_COMMAND = "pytest tests/parity --record"


@dataclass(frozen=True)
class Case:
    """One comparison: the same inputs, R's code and ours, and how closely they must agree."""

    name: str
    package: str
    inputs: Callable[[], dict]
    r_code: str
    ours: Callable[[dict], dict]
    tolerance: float


def assert_close(ours, theirs, tolerance, what):
    """Each value agrees relatively; one near zero, relative to a hundredth of the largest."""
    ours = np.asarray(ours, dtype=float)
    assert ours.size == theirs.size, f"{what}: shapes {ours.shape} and {theirs.shape}"
    floor = tolerance * 1e-2 * np.abs(np.nan_to_num(theirs)).max(initial=0)
    np.testing.assert_allclose(ours.squeeze(), theirs.squeeze(), tolerance, floor, err_msg=what)


def _checksum(inputs):
    """A number that tells inputs apart, and tolerates their last digit's depending on libm."""
    flat = np.concatenate([np.ravel(inputs[name]) for name in sorted(inputs)]).astype(float)
    return float(np.abs(np.nan_to_num(flat, posinf=1.0)) @ (1 + np.arange(len(flat)) % 97))


class References:
    def __init__(self, required, record, folder=RECORDED):
        self._required, self._record, self._folder = required, record, folder
        self.used = Counter()

    def __call__(self, case, inputs):
        path, installed = self._folder / f"{case.name}.json", bridge.version(case.package)
        if not installed and (self._record or case.package in self._required):
            self.used[f"{case.package}: MISSING, though required live"] += 1
            pytest.fail(f"{case.package} must run live, but it, R or rpy2 is not installed.")
        live = installed and bridge.evaluate(
            case.r_code, bridge.environment(case.package, **inputs)
        )
        code = hashlib.sha256(case.r_code.encode()).hexdigest()[:16]
        if self._record:
            head = {"R": bridge.r_version(), case.package: installed, "code": code}
            values = {name: value.tolist() for name, value in live.items()}
            record = {**head, "inputs": _checksum(inputs), "values": values}
            path.write_text(json.dumps(record, separators=(",", ":")) + "\n")

        if not path.exists():
            pytest.fail(f"{case.name} has no recording. Run: {RECORD_COMMAND}")
        record = json.loads(path.read_text())
        if record["code"] != code or not np.isclose(record["inputs"], _checksum(inputs), 1e-11):
            pytest.fail(f"{case.name} has changed since it was recorded. Run: {RECORD_COMMAND}")
        recorded = {name: np.array(value, dtype=float) for name, value in record["values"].items()}
        if not live:
            self.used[f"{case.package} {record[case.package]}: recorded under R {record['R']}"] += 1
            return recorded
        for name, value in live.items():
            assert_close(recorded[name], value, case.tolerance, f"the recording of {name}")
        self.used[f"{case.package} {installed}: live under R {bridge.r_version()}"] += 1
        return live

    def report(self):
        return [f"{source} ({number} cases)" for source, number in sorted(self.used.items())]
