import unicodedata

import polars as pl
import pytest

from patternveil.events.schema import Category, Stream
from patternveil.events.values import advice_on_marks, as_number, as_numbers, category_codes


@pytest.mark.parametrize(
    ("cell", "marks", "expected"),
    [
        ("12,5", {}, None),
        ("12,5", {"decimal": ","}, 12.5),
        ("12.5", {"decimal": ","}, 12.5),
        ("1.234,5", {"decimal": ","}, None),
        ("1.234,5", {"decimal": ",", "thousands": "."}, 1234.5),
        ("1.234", {"decimal": ",", "thousands": "."}, 1234),
        ("-1,234,567.5", {"thousands": ","}, -1234567.5),
        ("12,5", {"thousands": ","}, None),
        ("1\u202f234,5", {"decimal": ",", "thousands": " "}, 1234.5),
        (" 1'234.5 ", {"thousands": "'"}, 1234.5),
    ],
)
def test_decimal_and_thousands_marks(cell, marks, expected):
    stream = Stream(time="at", **marks)
    assert as_number(cell, stream) == expected
    assert as_numbers(pl.Series([cell, None]), stream).to_list() == [expected, None]


@pytest.mark.parametrize(
    ("cells", "settings"),
    [
        (["436,25", "n/a", None], 'decimal = ","'),
        (["1,250"], 'decimal = "," (or thousands = ",")'),
        (["1,250.5"], 'thousands = ","'),
        (["436,25", "1.029,5"], 'decimal = "," and thousands = "."'),
        (["n/a"], None),
    ],
)
def test_advice_names_the_settings_that_would_read_the_cells(cells, settings):
    expected = settings and f"To read numbers written that way, set {settings} under [stream]"
    assert advice_on_marks(pl.Series(cells), Stream(time="at")) == expected


def test_a_category_matches_however_its_letters_and_spaces_are_encoded():
    cells = [unicodedata.normalize("NFD", "Café au lait"), "CAFÉ\u00a0au lait ", "\uff34ea", "Te"]
    category = Category(values=["Café au lait", "tea"])
    assert category_codes(pl.Series(cells), category).to_list() == [0, 0, 1, None]
