import pytest

from patternveil import InputError, documents
from patternveil.documents import Document

TEXT = '# Zoë\n[stream]\ntime = "at"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_documents_as_editors_save_them(tmp_path, encoding, line_end):
    (tmp_path / "p.toml").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert Document.load(tmp_path / "p.toml").text == TEXT


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("```", "Remove the lines"),
        ("subject = \u201cwho\u201d", "straight quotes"),
        ('subject\u00a0= "who"', "no-break"),
        ("subject = who", "Put text in quotes"),
        ("step = 0,1", "decimal point"),
        ("[stream]", "move these keys"),
        ("who,at,x", "order of the arguments"),
    ],
)
def test_a_slip_in_toml_gets_its_line_and_mend(line, advice):
    with pytest.raises(InputError, match=f"p.toml, line 4: not valid TOML: .*{advice}"):
        Document(f"{TEXT}{line}\n", "p.toml").tables()


def test_a_huge_document_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(documents, "MAX_DOCUMENT_BYTES", 10)
    (tmp_path / "p.toml").write_text(TEXT)
    with pytest.raises(InputError, match="larger than the limit"):
        Document.load(tmp_path / "p.toml")
