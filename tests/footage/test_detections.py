import pandas as pd
import pytest

from mcstudy import InputError
from mcstudy.footage.detections import read_detections

CLEAN = "frame,x,y,mass\n0,1.5,1234.25,7\n1,2.125,-3.5,8.5\n1000,3.0,4.0,9\n"
EXPECTED = {
    "frame": [0, 1, 1000],
    "x": [1.5, 2.125, 3],
    "y": [1234.25, -3.5, 4],
    "mass": [7, 8.5, 9],
}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "spots.csv").write_bytes(text.encode(encoding))
    columns = read_detections(tmp_path / "spots.csv", print).columns
    return {name: values.tolist() for name, values in columns.items()}


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        EUROPEAN,
        EUROPEAN.replace("1234", "1.234").replace("1000", "1.000"),
        '"' + EUROPEAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
        CLEAN.replace("1234.25", '"1,234.25"'),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace("frame,x,y", "FRAME,X (px),Y [pixels]"),
        CLEAN.replace("\n", ",\r\n"),
        CLEAN.replace("\n", "\n,,,\n\n# a remark\n"),
        CLEAN.replace("-", "−"),
        "# " + CLEAN,
        "Run 7: the frame, x and y of each spot\n\n" + CLEAN,
        "sep=;\nExport;;\n" + EUROPEAN,
        ",frame,x,y,mass\n0,1000,3,4,9\n1,1.0,2.125,-3.5,8.5\n2,0,1.5,1234.25,7\n3,1,,,\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_csv_is_read_however_it_was_saved(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == EXPECTED


def test_a_title_in_a_windows_code_page_does_no_harm(tmp_path):
    assert read(tmp_path, "Größe in µm\n" + EUROPEAN, "cp1252") == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "It is empty"),
        ("0,1,2\n1,1,2\n", "needs a header line with the columns frame, x and y"),
        ("k,x,y\n0,1,2\n", "has k, x, y. Name yours with --columns frame=NAME"),
        ("frame,x,y,X\n0,1,2,3\n", 'two columns are named "x"'),
        ("frame,x,y\n0,1,2\n\n1,abc,2\n", 'line 4: x = "abc" is not a number'),
        ("x,y,frame\n#REF!,2,0\n", 'line 2: x = "#REF!"'),
        ("frame,x,y\n0.5,1,2\n", "line 2: frame = 0.5 is not a whole number"),
        ("frame,x,y\n0,1,2\n,1,2\n", "line 3: frame = nan"),
        ("frame,x,y\n0,inf,2\n", "line 2: x = inf"),
        ("frame,x,y\n0,1,5,2,5\n", "line 2: there are more values"),
        ("frame;x;y\n0;1,5;2.5\n", "both decimal commas"),
        ("frame;x;y\n0;1,5;2,5\n1;1.625;2.125\n", "both decimal commas"),
        ("frame,x,y\n0,1,2\n1,1.", "is truncated"),
        ('frame,x,y\n0,"1,2\n1,1,2\n', "quotation mark"),
    ],
)
def test_a_bad_csv_is_refused_with_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=f"spots.csv.*{message}"):
        read(tmp_path, text)


def test_a_table_may_have_its_frames_as_its_index():
    table = pd.DataFrame(EXPECTED).set_index("frame").rename(columns=str.upper)
    assert read_detections(table, print).columns["frame"].tolist() == EXPECTED["frame"]
