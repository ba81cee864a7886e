"""Addresses and versions, told from numbers with dots between their thousands."""

import pytest

from hq_sql import summarize

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def largest(tmp_path):
    def read(text, *columns, **options):
        (tmp_path / "a.csv").write_text(text)
        return dict(summarize(tmp_path, columns or None, **options).select("column", "max").rows())

    return read


@pytest.mark.parametrize("delimiter", ",\t|")
def test_millions_and_the_thousands_beside_them_are_numbers(largest, delimiter):
    text = "people,area\n1.234.567,56.727\n12.345.678,357.588\n".replace(",", delimiter)
    with pytest.warns(UserWarning, match="grouping thousands, as 'people'"):
        assert largest(text) == {"people": 12_345_678, "area": 357_588}
    with pytest.warns(UserWarning, match="grouping thousands"):
        assert largest(text, "area") == {"area": 357_588}
    assert largest(text, decimal=",") == {"people": 12_345_678, "area": 357_588}
    with pytest.warns(UserWarning, match="'people' is left out"):
        assert largest(text, decimal=".") == {"area": 357.588}


def test_billions_of_which_only_most_could_be_addresses_are_numbers(largest):
    assert largest("gdp;x\n1.234.167.100;1\n2.100.200.100;1\n3.999.100.100;1\n")["gdp"] == 3_999_100_100


def test_billions_that_could_all_be_addresses_change_no_number_in_silence(largest):
    text = "gdp\tarea\n1.234.167.100\t56.727\n"
    with pytest.warns(UserWarning, match="decimal points, as 'gdp' looks like addresses"):
        assert largest(text, "area") == {"area": 56.727}
    with pytest.warns(UserWarning, match="'gdp' is left out"):
        assert largest(text, decimal=",") == {"area": 56_727}
    with pytest.raises(ValueError, match=r"looks like an address.*--decimal ,"):
        largest(text, "gdp")
    assert largest(text, "gdp", decimal=",") == {"gdp": 1_234_167_100}
    assert largest(text.replace("gdp", "client_ip")) == {"area": 56.727}


@pytest.mark.parametrize("name", ["version", "appVersion", "build", "fw_ver"])
def test_a_name_tells_versions_from_millions(largest, name):
    with pytest.warns(UserWarning, match="looks like version numbers"):
        assert largest(f"{name},ms\n1.100.200,56.727\n") == {"ms": 56.727}


def test_a_name_does_not_hide_measurements(largest):
    assert largest("hor;ver\n1,5;2,5\n") == {"hor": 1.5, "ver": 2.5}
    assert largest("version;ms\n1,5;2\n", "version") == {"version": 1.5}
