"""Points files as other programs write them, and those that must be refused."""

import io
import random
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io

from cvxjko._limits import MAX_FILE_BYTES, MAX_POINTS
from cvxjko.errors import InputError, InputNotice
from cvxjko.readers.points import read_point_rows, read_points
from cvxjko.tables.decoding import decode

pytestmark = pytest.mark.filterwarnings("error")

TABLE = np.array([[0.5, -1.5, 0.25], [1234.5, 2, 1.5], [-0.75, 0.5, 2]])
ROWS = "0.5,-1.5,0.25\n1234.5,2,1.5\n-0.75,0.5,2\n"
BLANKS = ROWS.replace(",", " ")
GERMAN = ROWS.replace(",", ";").replace(".", ",")


def around(template, rows=ROWS):
    return "".join(template.format(row, k=k) + "\n" for k, row in enumerate(rows.splitlines(), 1))


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "points.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def as_table(measure):
    return np.c_[measure.points, measure.masses].tolist()


SAME = {
    "bare": ROWS,
    "any order": "Weight,Y,X\n0.25,-1.5,0.5\n1.5,2,1234.5\n2,0.5,-0.75",
    "numpy header": "# made today\n# x y mass\n" + ROWS,
    "commented order": "# columns: y x m\n-1.5 0.5 0.25\n2 1234.5 1.5\n0.5 -0.75 2",
    "numbered names": "# 1:y 2:x 3:mass\n-1.5 0.5 0.25\n2 1234.5 1.5\n0.5 -0.75 2",
    "prose comment": "% initial mass distribution\n" + BLANKS,
    "end comments": around("{} # point {k}, checked", BLANKS),
    "write.csv": '"","x","y","mass"\n' + around('"{k}",{}'),
    "write.csv2": '"";"x";"y";"mass"\n' + around('"{k}";{}', GERMAN),
    "write.table": '"x" "y" "mass"\n' + around('"{k}7" {}', BLANKS),
    "write.table unquoted": "x y mass\n" + around("{k} {}", BLANKS),
    "R matrix": '"","V1","V2","V3"\n' + around('"{k}",{}'),
    "R data frame": "X1,X2,X3\n" + ROWS,
    "R without header": around('"{k}0" {}', BLANKS),
    "named rows": "x y mass\n" + around('"site {k}" {}', BLANKS),
    "labels": around("site {k},{}"),
    "index": around("{k},{}"),
    "hash index": "#,x,y,mass\n" + around("{k}0,{}"),
    "fortran": " 3\n  5.0D-01 -0.15d1  .25\n  1.2345D+03 2.  1.5\n -0.75 0.5 0.2+001",
    "sep line": "sep=;\nx;y;mass\n" + GERMAN,
    "comma and blanks": GERMAN.replace(";", " "),
    "comma and tabs": GERMAN.replace(";", "\t"),
    "aligned tabs": "x\ty\tmass\n0.5\t\t-1.5\t0.25\n1234.5\t2\t1.5\n-0.75\t0.5\t\t\t2",
    "sheet": ";Survey 2024;;;\n;;;;\n;x (m);y [m];Mass, kg;\n" + around(";{};", GERMAN) + ";;;;",
    "export details": "Rows,3\nScale,1.5\n\nx,y,mass\n" + ROWS,
    "title only": "Points of run 12\n\n" + ROWS,
    "units row": "x,y,mass\nm,m,kg\n" + ROWS,
    "units and blanks": "x (m) y (m) mass (kg)\n" + BLANKS,
    "notes": "x,y,mass,note\n" + around('{},"a, b; {k}"'),
    "some trailing commas": "x,y,mass\n0.5,-1.5,0.25,\n1234.5,2,1.5\n-0.75,0.5,2,",
    "quoted commas": around('"{}"', GERMAN.replace(";", '","')),
    "typography": ROWS.replace("-", "\u2212").replace(",", ",\u00a0"),
    "thousands": GERMAN.replace("1234", "1.234"),
    "thin thousands": GERMAN.replace("1234", "1\u202f234"),
    "markdown": "|x|y|mass|\n|---|---|---|\n" + around("|{}|", ROWS.replace(",", "|")),
}


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_every_spelling_gives_the_same_measure(write, text):
    assert as_table(read_points(write(text))) == TABLE.tolist()


REFUSED = [
    ("O.5,1,2\n" + ROWS, "line 1: column 1 has 'O.5'"),
    ("abc 1 2\n" + BLANKS, "line 1: column 1 has 'abc'"),
    ("0.5;1;2\n" + ROWS, "line 1: .* 1 cell"),
    ("x,y,mass\nabout 1,about 2,3\n" + ROWS, "line 2: column 'x'"),
    ("x,y,mass\nNA,NA,NA\n" + ROWS, "line 2: column 'x'|line 2: column 'mass'"),
    ("x,y,mass\n#N/A,1,2\n" + ROWS, "line 2: .*#N/A"),
    (ROWS + "1_0,1,2", "line 4: .*1_0"),
    (ROWS + "1,nan,2", "line 4: column 2"),
    (ROWS + "1,1e999,2", "line 4: column 2"),
    (ROWS + "1,,2", "line 4: column 2 is empty"),
    (ROWS + "1,1,-2", "line 4: the mass -2 is negative"),
    (ROWS + "1,1", "line 4: .* 2 cell"),
    (ROWS + "1,1,1,1", "line 4: .* 4 cell"),
    (ROWS + "x,y,mass\n" + ROWS, "line 4"),
    ("id,x,y,mass\n" + around("{k},{}") + "Total,7,7,7", "line 5: .*totals"),
    (ROWS + "1234.25,1,3.75", "line 4: .*sum of those above"),
    ("1,0.5,0.5\n2,0.1,0.7\n3,0.2,0.9", "an index or x"),
    ("0,1\n0.5,0.5\n0.1,0.7", "line 1: .*pandas"),
    ('x,y\n"1,234",0.5', "line 2: .*write 1,2340 or 1234"),
    ("x;y\n1.234;0,5", "line 2: .*write 1.2340 or 1234"),
    ("1\u00a0234 5\n2\u00a0345 6", "line 1: a no-break space"),
    ("x,y\n" + ROWS, "line 1: the header has 2 name"),
    ("x,y,mass\n1,2\n3,4", "line 1: the header has 3 name"),
    ("x,y,mass\n1,2,\n3,4,", "line 2: column 'mass' is empty"),
    ("x,z,mass\n" + ROWS, "no column is named y"),
    ("x,y,X\n" + ROWS, "both stand for x"),
    ("0,5,1,5\n0,7,2,5", "4 column"),
    ("1,2,0\n3,4,0", "every mass is zero"),
    ("x,y\n", "no rows of numbers"),
    ("", "empty"),
    (b"\x1f\x8b\x08\0", "gzip"),
    (bytes(range(256)), "not a text file"),
]


@pytest.mark.parametrize(("content", "cause"), REFUSED)
def test_refusals_name_the_file_the_line_and_the_cause(write, content, cause):
    with pytest.raises(InputError, match=f"points.csv.*({cause})"):
        read_points(write(content))


@pytest.mark.parametrize(
    "encoding",
    ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be", "cp1252"],
)
@pytest.mark.parametrize("tail", ["", "\x1a", "\0\0\0"])
def test_decoding(encoding, tail):
    content = f"# Größe\r\n1,2\r3,4\n5,6{tail}".encode(encoding)
    assert decode(content, "file") == "# Größe\n1,2\n3,4\n5,6"


def test_files_that_cannot_be_opened(tmp_path):
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    for name, cause in [("absent", "no such file"), (".", "folder"), ("huge", "limit")]:
        with pytest.raises(InputError, match=cause):
            read_points(tmp_path / name)


@pytest.mark.parametrize("names", [None, ["x", "y", "mass"]])
@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}])
def test_pandas_with_its_index(write, names, options):
    text = pd.DataFrame(TABLE, columns=names, index=[7, 3, 9]).to_csv(**options)
    assert as_table(read_points(write(text))) == TABLE.tolist()


def test_columns_settle_a_counting_first_column(write):
    path = write("1,0.5,0.25\n2,0.1,0.75")
    indexed = read_points(path, columns=["index", "x", "y"])
    assert as_table(indexed) == [[0.5, 0.25, 0.5], [0.1, 0.75, 0.5]]
    weighted = read_points(path, columns=["x", "y", "mass"])
    assert as_table(weighted) == [[1, 0.5, 0.25], [2, 0.1, 0.75]]


@pytest.mark.parametrize(
    ("header", "notice", "masses"),
    [("x,y,mas", "'mas' is ignored", [1 / 3] * 3), ("a,b,c", "'c' as mass", [0.25, 1.5, 2])],
)
def test_unknown_names_are_not_passed_over_in_silence(write, header, notice, masses):
    with pytest.warns(InputNotice, match=notice):
        assert read_points(write(f"{header}\n{ROWS}")).masses.tolist() == masses


def test_zero_masses_are_dropped_and_duplicates_merged(write):
    with pytest.warns(InputNotice) as notices:
        read = read_point_rows(write("x,y,m\n5,5,0\n3,0,1\n5,5,2\n3,-0.0,4\n1,1,8"))
    assert as_table(read.measure) == [[3, 0, 5], [5, 5, 2], [1, 1, 8]]
    assert read.rows.tolist() == [-1, 0, 1, 0, 2]
    assert "line 2" in str(notices[0].message)
    assert "line 5, repeats line 3" in str(notices[1].message)
    assert notices[0].filename == __file__


def saved(save, *arguments, **arrays):
    buffer = io.BytesIO()
    save(buffer, *arguments, **arrays)
    return buffer.getvalue()


def test_array_files(write):
    table = np.r_[TABLE, [[7, 8, 9]]]
    x, y, mass = table.T
    for content in [
        saved(np.save, table),
        saved(np.save, table.T),
        saved(np.save, np.rec.fromarrays([mass, x, y], names="mass,x,y")),
        saved(np.savez, table),
        saved(np.savez_compressed, masses=mass, points=table[:, :2], tau=0.1),
        saved(scipy.io.savemat, {"y": y, "x": x, "w": mass, "title": "run"}),
        saved(scipy.io.savemat, {"P": table.T[:2], "mu": mass, "m": 2}, do_compression=True),
    ]:
        assert as_table(read_points(write(content))) == table.tolist()


def test_array_files_that_are_refused(write):
    header = {"descr": "<f8", "fortran_order": False, "shape": (MAX_POINTS + 1, 2)}
    workbook = io.BytesIO()
    with zipfile.ZipFile(workbook, "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    for content, cause in [
        (saved(np.save, TABLE.astype(object)), "pickled"),
        (saved(np.save, TABLE + 1j), "real numbers"),
        (saved(np.save, TABLE)[:-8], "cannot be read"),
        (saved(np.savez, a=TABLE, b=TABLE), "several arrays"),
        (saved(np.savez, x=[1, 2, 3], y=[1, 2]), "differ in length"),
        (saved(np.lib.format.write_array_header_1_0, header), "limit of 1,000,000"),
        (b"MATLAB 7.3".ljust(124) + b"\0\x02IM", "-v7"),
        (saved(scipy.io.savemat, {"a": TABLE}).replace(b"\t\0\0\0H", b"c\0\0\0H"), "damaged"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 5", "Matrix Market"),
        (workbook.getvalue(), "as CSV"),
        ("1,2\n" * (3 * MAX_POINTS + 2000), "limit of 1,000,000"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_points(write(content))


def test_compressed_files_are_measured_before_they_are_loaded(write, monkeypatch):
    monkeypatch.setattr("cvxjko.tables.array_files.MAX_FILE_BYTES", 10_000)
    zeros = {"points": np.zeros((1000, 2))}
    packed = saved(scipy.io.savemat, zeros, do_compression=True)
    for content in (packed, saved(np.savez_compressed, **zeros)):
        with pytest.raises(InputError, match="unpacked bytes"):
            read_points(write(content))


def random_file(rng):
    """A table in a random dialect, as lines, and the numbers it holds."""
    width = rng.choice([2, 3])
    table = [
        [rng.uniform(-1 if j < 2 else 0.1, 1) * 10 ** rng.randint(-6, 6) for j in range(width)]
        for _ in range(rng.randint(2, 9))
    ]
    delimiter = rng.choice([",", ", ", ";", "\t", " ", "   "])
    mark = "." if "," in delimiter else rng.choice(".,")
    spell = rng.choice([repr, "{:.17e}".format, lambda v: f"{v:+.17E}".replace("E", "D")])
    quote, end = rng.choice(["{}", '"{}"']), rng.choice(["", delimiter])
    has_header, has_index = rng.random() < 0.6, rng.random() < 0.4
    order = rng.sample(range(width), width) if has_header else range(width)
    rows = [[spell(row[j]).replace(".", mark) for j in order] for row in table]
    if has_header:
        rows.insert(0, [["x", "Y", "Mass"][j] for j in order])
        if has_index:
            rows = [[str(k or "id"), *row] for k, row in enumerate(rows)]
    lines = [delimiter.join(map(quote.format, row)) + end for row in rows]
    lines.insert(rng.randrange(len(lines)), rng.choice(["", "# a note", delimiter * 2]))
    title = rng.choice([[], ["Positions at the very start of it all", ""]])
    return title + lines, [[*row, 1 / len(table)][:3] for row in table]


def test_random_dialects_round_trip_exactly(write):
    rng = random.Random(0)
    for _ in range(300):
        lines, table = random_file(rng)
        text = rng.choice(["\n", "\r\n", "\r"]).join(lines)
        content = text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"]))
        assert as_table(read_points(write(content))) == table, text


def test_a_stray_letter_in_any_number_is_refused(write):
    rng = random.Random(1)
    for _ in range(300):
        text = "\n".join(random_file(rng)[0])
        at = rng.choice([k for k in range(2, len(text)) if text[k - 2 : k + 1].isdigit()])
        with pytest.raises(InputError, match=f"line {text.count(chr(10), 0, at) + 1}:"):
            read_points(write(text[:at] + rng.choice("Olx?") + text[at:]))


def test_damage_raises_nothing_but_input_errors(write):
    rng = random.Random(2)
    seeds = [text.encode() for text in SAME.values()] + [saved(np.savez, TABLE)]
    refused = 0
    for _ in range(600):
        content = bytearray(rng.choice(seeds))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(content) + 1)
            content[at : at + rng.choice([0, 1, 20])] = [rng.choice(b'\n\t ,;"#-.e09x\xff')]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputNotice)
            try:
                read_points(write(bytes(content)))
            except InputError:
                refused += 1
    assert 200 < refused < 600
