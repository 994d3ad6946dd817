import csv
import io
import re

from hypothesis import example, given, settings
from hypothesis import strategies as st

from serveralloc.cli.output import render


@settings(max_examples=300)
@given(st.text('a1 ;,|\t\n"=+-@', max_size=8))
@example("a;=1+1;")
@example('a; "=1+1"')
def test_no_text_becomes_a_formula_whatever_a_spreadsheet_splits_on(name):
    text = render([{"scenario": "dual", "name": name, "gap": 0.5}], "csv")
    for delimiter in ",;\t|":
        cells = [x for row in csv.reader(io.StringIO(text), delimiter=delimiter) for x in row]
        assert [x for x in cells if re.match(r'[\s"]*[=+\-@]', x)] == []
    assert next(csv.DictReader(io.StringIO(text)))["name"].replace("'", "") == name


def test_harmless_text_and_negative_numbers_stay_as_they_are():
    assert render({"name": "a-b; c=1", "gap": -0.5}, "csv") == "name,gap\na-b; c=1,-0.5\n"
