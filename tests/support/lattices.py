"""Lattice reduction, in a process of its own, since importing fpylll replaces the handler of Ctrl-C."""

import json
import subprocess
import sys


def reduced(basis):
    """The rows are lists of whole numbers."""
    done = subprocess.run(
        [sys.executable, __file__], input=json.dumps(basis), capture_output=True, text=True, check=True
    )
    return json.loads(done.stdout)


if __name__ == "__main__":
    from fpylll import BKZ, LLL, IntegerMatrix

    lattice = LLL.reduction(IntegerMatrix.from_matrix(json.load(sys.stdin)))
    BKZ.reduction(lattice, BKZ.Param(20, max_loops=12, flags=BKZ.AUTO_ABORT))
    print(json.dumps([list(row) for row in lattice]))
