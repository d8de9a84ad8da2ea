import numpy as np
import pandas as pd
import pytest

from mcstudy import InputError, Study
from tests import toys

CLEAN = "case,spread,steps,trouble,inverted\nnear,0.5,3,none,true\nfar µ,1250.25,,nan,false\n"
CASES = {
    "near": {"spread": 0.5, "steps": 3, "trouble": "none", "inverted": True},
    "far µ": {"spread": 1250.25, "steps": 9, "trouble": "nan", "inverted": False},
}
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def cases_in(folder, content):
    (folder / "cases.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    file = toys.study_file(folder, '[walk]\nsteps = 9\n[sweep.case]\nfile = "cases.csv"')
    return Study.from_file(file).sweep["case"]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        "Läufe\n".encode("cp1252") + CLEAN.encode(),
        f"sep=;\nCases of spread and steps;;\n\n{SEMICOLONS};;;;\n",
        SEMICOLONS.replace("1250", "1.250"),
        CLEAN.replace("1250.25", '"1,250.25"').replace(",3,", ",3.0,"),
        CLEAN.replace("spread", "Spread (m)").replace("true", "TRUE").replace("none", "None"),
        CLEAN.replace(",", " , ").replace("\nfar", "\n# a comment\n\nfar"),
        CLEAN.replace("\n", ',"a\nnote"\n').replace('"a\nnote"', "Notes", 1),
        "," + CLEAN.replace("\nn", "\n0,n").replace("\nf", "\n1,f"),
    ],
)
def test_a_table_as_people_save_it_gives_the_same_cases(tmp_path, content):
    assert cases_in(tmp_path, content) == CASES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "It is empty"),
        ("0.5,3\n", "needs a header line"),
        ("spread,steps\n", "there are no cases"),
        ("spread,stepz\n1,2\n", 'line 1: there is no parameter "stepz". Did you mean "steps"'),
        ("spread,Spread\n1,2\n", "two columns give spread"),
        ("spread (mm)\n1\n", "spread is in m"),
        ("spread,steps\n1,2\n\n1,2.5\n", "line 4: steps = 2.5 must be a whole number"),
        ("spread,steps\n0,5,2\n", "separate the columns by semicolons"),
        ("spread,steps\n1,2\n1", "line 3 does not have one cell for each"),
        ("spread,,steps\n1,2,3\n", "column 2 has values, but no name"),
        ("spread;steps\n1;15.000\n", '"15.000" may have a decimal mark'),
        ("spread;gain\n0,5;0.5\n", "another decimal mark"),
        ('spread,name\n1,"a\n2,b\n', "line 2: a quotation mark"),
        ("case,spread\na,1\na,2\n", "line 3: the label is taken"),
        ("case,spread\na,1\nb,2\nTotal,3\n", "seems to be no case"),
        (CLEAN.encode("cp1252"), "line 3: this is not UTF-8"),
        pytest.param("spread\n" + "1\n" * 100_001, "too large", id="long"),
    ],
)
def test_a_table_that_is_wrong_or_ambiguous_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        cases_in(tmp_path, content)


def test_text_that_looks_like_a_number_stays_text(tmp_path):
    assert cases_in(tmp_path, "name;gain\n007;1\n1,5;2\n") == {
        "0": {"name": "007", "gain": 1},
        "1": {"name": "1,5", "gain": 2},
    }


def test_a_dataframe_is_labelled_by_a_column_or_by_its_index():
    frame = pd.DataFrame.from_dict(CASES, orient="index").assign(steps=[3, np.nan])
    for given in frame, frame.rename_axis("case"), frame.reset_index(names="label"):
        assert toys.study(sweep={"case": given}, steps=9).sweep["case"] == CASES
    assert list(toys.study(sweep={"case": frame.reset_index(drop=True)[1:]}).sweep["case"]) == ["1"]


def test_a_store_keeps_its_cases_and_refuses_a_table_that_has_changed(run, cli, tmp_path):
    cases_in(tmp_path, "case,gain\nlow,1\nhigh,3\n")
    study = Study.from_file(tmp_path / "study.toml")
    results = run(study, tmp_path / "s.zarr")
    np.testing.assert_allclose(results.reading.sel(case="high"), 3 * results.end)
    assert study.replace(parameters={"case": "high"}).parameters["gain"] == 3
    cases_in(tmp_path, "case,gain\nlow,1\nhigh,4\n")
    with pytest.raises(InputError, match="cases of case have changed"):
        run(tmp_path / "study.toml", tmp_path / "s.zarr")
