"""The benchmark's reader of NIST's format, on a file written here."""

import numpy as np
from support import close

from benchmarks import nist_sets


def test_a_set_is_read_and_a_fit_is_judged(tmp_path):
    x = np.arange(1.0, 7)
    y = 2 * x**0.5 + 0.1 * (-1) ** x
    head = [
        "  b1 =   1   3   2.0E+00  4.0E-02",
        "  b2 =   5   4   5.0E-01  1.0E-02",
        "Residual Sum of Squares: 6.0E-02",
    ]
    lines = head + [""] * (60 - len(head)) + [f" {b:.17E} {a:.1E}" for a, b in zip(x, y, strict=True)]
    (tmp_path / "DanWood.dat").write_text("\n".join(lines))

    data = nist_sets.read(tmp_path / "DanWood.dat")
    assert data.starts.tolist() == [[1, 5], [3, 4]]
    close(data.rss(data.certified), data.least_rss, 1e-12)
    assert data.is_right(np.array([2.003, 0.5009]))
    assert not data.is_right(np.array([1.99, 0.5])) and not data.is_right(np.array([np.nan, 0.5]))
