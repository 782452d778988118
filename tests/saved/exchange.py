"""Save in one environment and open in another.

python -m tests.saved.exchange save FILE
python -m tests.saved.exchange open FILE...
"""

import pickle
import sys
from pathlib import Path

from . import others, write


def save(path):
    results, objects = write.results(), others.objects()
    del objects["test"], objects["summary"], objects["equations"]  # statsmodels' and pandas' own
    expected = {name: list(write.probe(name, res).values()) for name, res in results.items()}
    expected |= {name: others.probe(name, value) for name, value in objects.items()}
    path.write_bytes(pickle.dumps((results, objects, expected, sys.version_info[:2])))


def check(path):
    results, objects, expected, python = pickle.loads(path.read_bytes())
    for name, res in results.items():
        assert name in ("median", "score sheet") or "No. Events" in str(res.summary())
        others.assert_close(list(write.probe(name, res).values()), expected.pop(name), name)
    others.check(objects, expected, python)
    print(f"{path.name}: {len(results) + len(objects)} saved objects open whole")


if __name__ == "__main__":
    _, action, *names = sys.argv
    for name in names:
        {"save": save, "open": check}[action](Path(name))
