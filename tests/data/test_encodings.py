"""Bytes to text."""

import pytest

from hvimodel.data import collected_warnings, load_array, read_libsvm, read_table, read_text
from hvimodel.errors import DataError, DataWarning

POLISH = "miasto;koszt\nŁódź;1,5\nPoznań;2\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("text", [POLISH, "name,cost\n€,1\n", "a,1\n" * 60_000 + "é,2\n"], ids=range(3))
def test_unicode_needs_no_keyword_and_no_warning(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    with collected_warnings() as found:
        assert read_text(tmp_path / "a.csv") == text and not found


def test_a_code_page_is_given_or_else_its_guess_is_shown(tmp_path):
    (path := tmp_path / "a.csv").write_bytes(POLISH.encode("cp1250"))
    assert load_array(path, encoding="cp1250").labels == (("Łódź", "Poznań"),)
    assert read_table(path, encoding="cp1250")["miasto"].tolist() == ["Łódź", "Poznań"]
    with pytest.warns(DataWarning, match='Windows-1252, which gives "£ódŸ".*encoding='):
        load_array(path)
    path.write_bytes("1 1:2 # Łódź".encode("cp1250"))
    assert read_libsvm(path, encoding="cp1250").X.toarray().tolist() == [[2]]


@pytest.mark.parametrize("encoding", ["utf-8", "klingon", "zlib", 1250, "a\0"])
def test_a_wrong_encoding_is_refused(tmp_path, encoding):
    (tmp_path / "a.csv").write_bytes(POLISH.encode("cp1250"))
    with pytest.raises(DataError, match="cannot read .* as"):
        load_array(tmp_path / "a.csv", encoding=encoding)
