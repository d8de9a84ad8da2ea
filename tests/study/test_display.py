from xml.etree import ElementTree

from tests import toys


def test_a_notebook_shows_the_sweep_and_what_was_changed_as_text():
    markup = "<script>alert('x')</script>"
    sweep = {"gain": {"linear": [1, 9], "num": 9}, "setup": {markup: {"steps": 2}}}
    study = toys.study(sweep=sweep, name=markup, spread=2).replace(title=markup)
    page = ElementTree.fromstring(study._repr_html_())
    assert page.find(".//script") is None and markup in page.find("p/strong").text
    assert "40 members at each of 9 points, with seed 1." in "".join(page.itertext())
    assert [[cell.text for cell in row] for row in page.findall("table/tbody/tr")] == [
        ["gain", "9", "1, 2, 3, 4, …, 9"],
        ["setup", "1", f'"{markup}", which set steps'],
        ["spread", "2.0", "m", "Size of a step"],
        ["name", f'"{markup}"', None, "A label"],
    ]
    assert page.find("details/table/tbody/tr/td").text == "pause_s"
