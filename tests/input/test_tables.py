import re
import zipfile

import numpy as np
import openpyxl
import pytest
from oracles import assert_close

import gpufields as gf

CLEAN = "x,y,site,zinc\n181072,333611.5,Aa,1022.25\n181025,333558,Bb,0.125\n-7,1e3,Cc,-640\n"
EXPECTED = [[181072, 333611.5, 1022.25], [181025, 333558, 0.125], [-7, 1000, -640]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, columns=("x", "y", "zinc"), **options):
        (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return gf.io.read_table(tmp_path / "data.csv", columns, **options)

    return read


SAVED = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "code page": EUROPEAN.replace("Aa", "Mülheim").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "title": 'Soil "survey, 1993\nx,y,zinc are in m and ppm,,\n\n' + CLEAN,
    "separator line": "sep=;\n" + EUROPEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n") + "\x1a",
    "empty columns": "," + CLEAN.replace("\n", ",,\n,")[:-1],
    "case and blanks": CLEAN.replace("x,y,site,zinc", " X , Y ,Site, ZINC").replace(",B", " , B"),
    "quotes": CLEAN.replace("Aa", '"A, on\ntwo lines"').replace("1022.25", '"1,022.25"'),
    "thousands": EUROPEAN.replace("181072", "181.072").replace("333611", "333.611").replace("1022", "1 022"),
    "comments": "# " + CLEAN.replace(",", "  ").replace("\n-7", "\n# resampled\n  \u22127"),
    "GSLIB": "Soil, x and y\n4 3 1 1\nX\nY\nsite number\nZinc\n181072 333611.5 1 1022.25\n"
    " 181025\t333558 2 .125\n-7. 1.0D3 -999 -640\n",
    "GSLIB with commas": "Soil\n3\nX\nY\nZinc\n181072, 333611.5, 1022.25\n181025,333558,.125\n-7,1e3,-640\n",
    "savetxt": "# x, y, zinc\n181072 333611.5 1022.25\n181025 333558 0.125\n-7 1e3 -640\n",
    "savetxt with commas": "# x y site zinc\n" + CLEAN.partition("\n")[2],
    "padded with NUL": CLEAN.replace("Aa", "Aa" + "\x00" * 90),
    "all quoted": "\n".join('"' + line.replace(",", '", "') + '"' for line in CLEAN.splitlines()),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(name, read):
    assert_close(read(SAVED[name]), EXPECTED, 0)


@pytest.mark.parametrize("content", [CLEAN, EUROPEAN.partition("\n")[2], SAVED["GSLIB"]])
def test_columns_by_number(content, read):
    assert_close(read(content, [1, 2, 4]), EXPECTED, 0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.125", "<0.2"), "line 3: zinc is '<0.2', a limit"),
        ("Title\n\n" + CLEAN.replace("0.125", ""), "line 5: zinc is '', which marks a missing"),
        (CLEAN.replace("Aa", '"A\nA"').replace("0.125", "NA"), "line 4: zinc is 'NA'"),
        (CLEAN.replace("0.125", "-9999"), "line 3: zinc is '-9999', which marks a missing"),
        (CLEAN.replace("0.125", "1e21"), "line 3.*missing"),
        (CLEAN.replace("0.125", "inf"), "line 3.*not a number"),
        (CLEAN.replace("0.125", "01-May"), "line 3.*not a number"),
        (CLEAN.replace("0.125", "0,125"), "line 3 has 5 cells.*semicolons"),
        ("x,y,zinc\n1,2,3,NA\n", "line 2 has 4 cells"),
        ("x,y,zinc,depth\n1,2,3,4\n1,3,4\n", "line 3 has 3 cells"),
        ("x,y,zinc\n1,2,True\n3,4,False\n", "line 2: zinc is 'True', which is not a number"),
        (CLEAN.replace("0.125", '"1"25'), "line 3 has a stray quote"),
        (CLEAN.replace("Aa", "Mülheim").encode("cp850"), "name (its|the file's) encoding"),
        (CLEAN.replace("Bb,", ""), "line 3 has 3 cells"),
        (CLEAN.replace("Bb", '"Bb'), "line 3 has a stray quote"),
        (CLEAN.replace("Bb", '"Bb').replace("Cc", 'Cc"'), "line 3 opens a quotation"),
        (EUROPEAN.replace("0,125", "0.125"), "line 2.*line 3.*one decimal mark"),
        (EUROPEAN.replace("0,125", "1.125"), "line 3: zinc is '1.125', where the mark could be"),
        ("x\ty\tzinc\n1\t2\t1,125\n", "line 2.*decimal="),
        ("1,2,Dd,3\n" + CLEAN, "line 1 holds data above the header"),
        (CLEAN.replace("zinc", "zink"), "no header has the column 'zinc' .is it 'zink'"),
        (CLEAN.replace("site", "zinc"), "several columns are named 'zinc'"),
        ("x,y,zinc\n", "no row"),
        ("", "empty"),
        (bytes(range(256)), "not text"),
        (CLEAN.replace("0.125", "0.1\x0025"), "line 3.*not a number"),
        *((f"x,y,zinc\n1,2,3\n1,2,{code}\n", "line 3.*missing") for code in (-999.9, -9999.99, -32768)),
        *(
            (f"x,y,zinc\n1,2,3\n1,2,{code}\n", f"line 3.*not_missing=.{code}")
            for code in (9999, 999.9, 65535)
        ),
        (CLEAN + "#REF!,,,\n", "line 5: x is '#REF!'"),
        ("x\ty\tzinc\n1\t2\t3\n#N/A\t2\t3\n", "line 3: x is '#N/A'"),
        (b"PK\x03\x04...", "save the table as CSV"),
    ],
)
def test_what_is_doubtful_is_named_with_its_line(content, message, read):
    with pytest.raises(ValueError, match=f"data.csv.*{message}"):
        read(content)


def test_the_remedies_work(read):
    assert_close(read("x\ty\tzinc\n1\t2\t1,125\n", decimal=","), [[1, 2, 1.125]], 0)
    assert_close(read("x\ty\tzinc\n1\t2\t1,125\n", decimal="."), [[1, 2, 1125]], 0)
    assert_close(read("x;цинк\n1;2\n".encode("cp1251"), ["x", "Цинк"], encoding="cp1251"), [[1, 2]], 0)
    with pytest.warns(UserWarning, match="left out 1 row.*line.s. 3"):
        assert_close(read(CLEAN.replace("0.125", "n/a"), drop_missing=True), np.delete(EXPECTED, 1, 0), 0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32-be", "cp1252"])
@pytest.mark.parametrize("name", ["Höhe", "µg/m³", "T °C"])
def test_names_beyond_ascii(name, encoding, read):
    assert_close(read(CLEAN.replace("zinc", name).encode(encoding), ["x", "y", name]), EXPECTED, 0)


def test_a_comment_as_wide_as_a_row_is_not_data(read):
    assert_close(read("site x\na 1\n# 2\nb 3\n", ["x"]), [[1], [3]], 0)


def test_a_quoted_cell_may_span_many_lines(read):
    assert_close(read('x,y,note\n1,2,"' + "\n" * 70_000 + '"\n3,4,b\n', ["x", "y"]), [[1, 2], [3, 4]], 0)


def test_a_depth_that_happens_to_be_a_code_is_kept(read):
    assert_close(read("z\n-990\n-999\n-1008\n", ["z"]), [[-990], [-999], [-1008]], 0)


def test_a_longitude_or_a_large_value_that_happens_to_be_a_code_is_kept(read):
    assert_close(read("Lon (deg)\n5\n-99\n10\n", ["lon (deg)"]), [[5], [-99], [10]], 0)
    assert_close(read("z\n120\n999\n800\n", ["z"]), [[120], [999], [800]], 0)
    assert_close(read("z\n1\n9999\n-99\n", ["z"], not_missing=[9999, -99]), [[1], [9999], [-99]], 0)


@pytest.mark.parametrize("code", [0, -1, -7.5, 99, 255])
def test_a_repeated_value_far_from_the_others_must_be_explained(code, read):
    values = [*range(30, 45)] * 3
    content = "\n".join(map(str, ["z", *values, code, code]))
    with pytest.raises(ValueError, match=f"z is {code} in 2 of 47"):
        read(content, ["z"], drop_missing=True)
    assert read(content, ["z"], not_missing=code).ravel().tolist() == [*values, code, code]


def test_a_code_is_noticed_among_many_zeros(read):
    with pytest.raises(ValueError, match="rain is -1 in 2 of 9"):
        read("\n".join(map(str, ["rain", *[0] * 5, 0.5, 12, -1, -1])), ["rain"])


def test_the_size_limit(read):
    with pytest.raises(ValueError, match="limit of 32 MiB"):
        read(b"0" * (2**25 + 1))


def test_a_code_of_the_users_own(read):
    content = "x,y,zinc\n1,2,2.5\n2,2,-1\n3,2,-1\n4,2,3.5\n"
    with pytest.raises(ValueError, match="zinc is -1 in 2 of 4 places.*missing=.-1."):
        read(content)
    with pytest.raises(ValueError, match="line 3: zinc is '-1', which marks a missing value, as on 1 more"):
        read(content, missing=-1)
    with pytest.warns(UserWarning, match="left out 3 row"):
        assert_close(read(content, missing=[-1, 3.5], drop_missing=True), [[1, 2, 2.5]], 0)
    assert len(read("x,y,zinc\n" + "".join(f"{x},{y},0\n" for x in (-1, 0, 1) for y in (-1, 0)))) == 6


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), (" ", ".")])
def test_every_row_of_a_long_table_is_checked_and_read_exactly(separator, mark, read):
    values = np.random.default_rng(0).lognormal(0, 3, (40_000, 3)) * [1, -1, 1]
    lines = ["x y zinc", *(" ".join(map(repr, row)) for row in values.tolist())]

    def content():
        return "\n".join(lines).replace(" ", separator).replace(".", mark)

    assert_close(read(content()), values, 0)
    lines[777], lines[15_000] = "1 2 NA", "1d2 \u22123 4"
    values[14_999] = 100, -3, 4
    with pytest.warns(UserWarning, match="line.s. 778$"):
        assert_close(read(content(), drop_missing=True), np.delete(values, 776, 0), 0)
    lines[39_000] += " 5"
    with pytest.raises(ValueError, match="line 39001 has 4 cells"):
        read(content())


def test_a_later_zero_shows_which_mark_is_decimal(read):
    assert_close(read("x\tzinc\n1\t1,125\n1\t0,125\n", ["zinc"]), [[1.125], [0.125]], 0)


def test_a_workbook(tmp_path):
    def read(**options):
        book.save(tmp_path / "soil.xlsx")
        return gf.io.read_table(tmp_path / "soil.xlsx", ["x", "y", "zinc"], **options)

    book = openpyxl.Workbook()
    book.active.append(["Notes on the survey"])
    sheet = book.create_sheet("1993")
    for row in ["Soil"], [], ["X", "Y", "Zinc", "Site"], [*EXPECTED[0], 'a "b\n\tc'], *EXPECTED[1:]:
        sheet.append(row)
    assert_close(read(), EXPECTED, 0)
    sheet["C5"] = "0,125"
    assert_close(read(decimal=","), EXPECTED, 0)
    sheet["C5"] = None
    with pytest.raises(ValueError, match="line 5: zinc is '', which marks a missing"):
        read()
    book.copy_worksheet(sheet).title = "1994"
    with pytest.raises(ValueError, match="'1993', '1994' all have those columns"):
        read()


def save_workbook(path, rows, replacements=()):
    """The replacements change its XML into what openpyxl cannot write."""
    book = openpyxl.Workbook()
    for row in ["x", 0.5], *rows:
        book.active.append(row)
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in members.items():
            for pattern, new in replacements:
                text = re.sub(pattern, new, text)
            archive.writestr(name, text)
    return path


def test_a_numeric_cell_keeps_its_value_whatever_the_text_cells_hold(tmp_path):
    numbers = [1.234, -0.5, 1e-7, 2.5e15, 123456.789]
    path = save_workbook(tmp_path / "a.xlsx", [*enumerate(numbers), [9, "1.234,5"]])
    assert gf.io.read_table(path, ["x", "0.5"])[:, 1].tolist() == [*numbers, 1234.5]


def test_a_workbook_does_not_show_whether_a_point_in_text_marks_thousands(tmp_path):
    path = save_workbook(tmp_path / "a.xlsx", [["181.072", 0.25], ["333.611", "640"]])
    with pytest.raises(ValueError, match="line 2: x is '181.072', where the mark could be"):
        gf.io.read_table(path, ["x", "0.5"])
    assert gf.io.read_table(path, ["x", "0.5"], decimal=",").tolist() == [[181072, 0.25], [333611, 640]]
    path = save_workbook(tmp_path / "a.xlsx", [["181.072", 0.25], ["333.6", "640"]])
    assert gf.io.read_table(path, ["x", "0.5"]).tolist() == [[181.072, 0.25], [333.6, 640]]


def test_formulas_give_their_saved_results(tmp_path):
    results = [("<f>2</f><v ?/?>(</v>)?", "<f>2</f><v>2</v>"), ('><f>""</f>', ' t="str"><f>""</f>')]
    path = save_workbook(tmp_path / "a.xlsx", [[1, "=2"], ['=""', '=""']], results)
    assert gf.io.read_table(path, ["x", "0.5"]).tolist() == [[1, 2]]


STRICT = [
    ("schemas.openxmlformats.org/spreadsheetml/2006/main", "purl.oclc.org/ooxml/spreadsheetml/main"),
    ("schemas.openxmlformats.org/officeDocument/2006/rel", "purl.oclc.org/ooxml/officeDocument/rel"),
]


@pytest.mark.parametrize(
    ("row", "replacements", "message"),
    [
        (["#REF!"], [], "line 3: x is '#REF!'"),
        (["#N/A", 2], [], "line 3: x is '#N/A'"),
        (["=A2", "=B2"], [], "line 3: x is 'a formula with no saved result'"),
        ([3, -999.25], [], "line 3: .* is '-999.25'"),
        ([3, 4], STRICT, "Strict Open XML"),
    ],
)
def test_what_a_workbook_cannot_give_is_an_error(row, replacements, message, tmp_path):
    path = save_workbook(tmp_path / "a.xlsx", [[1, 2], row, [5, 6]], replacements)
    with pytest.raises(ValueError, match=message):
        gf.io.read_table(path, ["x", "0.5"])
