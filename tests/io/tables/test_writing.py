import csv
import errno
import json
import sys

import numpy as np
import pyarrow.parquet
import pytest

from rsjax import InputError
from rsjax.io.tables.writing import atomic_path, write_table

IDS = ["007", "=1+1", "+A", "-B", "@C", 'é,"x"']
VALUES = [0.1 + 0.2, -1.0, np.nan, 1e-300, 2.0, 3.0]
COLUMNS = {"id": np.array(IDS), "value": np.array(VALUES)}
RECORDS = [{"id": i, "value": v if v == v else None} for i, v in zip(IDS, VALUES, strict=True)]


def test_csv_keeps_every_digit_and_lets_no_identifier_become_a_formula(tmp_path):
    write_table(tmp_path / "out.csv", COLUMNS)
    with (tmp_path / "out.csv").open(encoding="utf-8") as file:
        ids, values = zip(*list(csv.reader(file))[1:], strict=True)
    assert ids == ("007", "'=1+1", "'+A", "'-B", "'@C", 'é,"x"')
    np.testing.assert_array_equal([float(value or "nan") for value in values], VALUES)


def test_json_and_parquet_keep_identifiers_as_they_are(tmp_path):
    write_table(tmp_path / "out.json", COLUMNS)
    write_table(tmp_path / "out.PARQUET", COLUMNS)
    assert json.loads((tmp_path / "out.json").read_text("utf-8")) == RECORDS
    assert pyarrow.parquet.read_table(tmp_path / "out.PARQUET").to_pylist() == RECORDS


@pytest.mark.parametrize(
    ("failure", "seen"),
    [
        (OSError(errno.ENOSPC, "No space left"), InputError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_full_disk_or_an_interrupt_leaves_the_earlier_file_whole(write, failure, seen):
    path = write("earlier")
    with pytest.raises(seen), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise failure
    assert path.read_text() == "earlier"
    assert list(path.parent.iterdir()) == [path]


def test_replacing_a_file_keeps_its_links_and_permissions(write):
    path = write("earlier")
    path.chmod(0o600)
    link = path.with_name("link.csv")
    link.symlink_to(path)
    write_table(link, {"a": [1]})
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("a\n1\n", 0o600)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("no/out.csv", "no folder"),
        ("out.xlsx", ".csv"),
        ("out.parquet", r'pip install "\.\[parquet'),
    ],
)
def test_a_table_that_cannot_be_written_gives_the_remedy(tmp_path, monkeypatch, name, message):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(InputError, match=message):
        write_table(tmp_path / name, COLUMNS)
