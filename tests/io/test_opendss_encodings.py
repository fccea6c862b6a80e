import pytest

import jaxdist as jd
from jaxdist.io.files import read_text

FOREIGN = [
    *(
        (encoding, words)
        for encoding in ("cp1251", "cp866", "koi8_r")
        for words in (
            "шина линия",
            "Подстанция Северная",
            "ТП1 Линия_10кВ нагрузка",
            "ШИНА ФИДЕР ОПОРА",
        )
    ),
    ("cp1251", "шина"),
    ("cp1251", "ТП1 ТП2"),
    ("cp1251", "Підстанція Київ"),
    *(("gbk", words) for words in ("母线", "变电站 负荷1", "母线A 线路2 配电变压器", "节点1")),
    *(("big5", words) for words in ("變電站 負載", "匯流排 饋線1")),
]
WESTERN = [
    "é",
    "Süd Größe Übergabe",
    "São_João subestação AÇÃO",
    "Pää Hämeenlinna Ålesund",
    "20°C ±5% mm²",
    "“quoted” – it’s",
    "Ñuñoa ¿qué?",
    "þjóð Þórshöfn",
    "créée à côté",
    "°°°° §§§",
    "ÄÖÜ äöüß",
    "µF Ø½",
]


@pytest.mark.parametrize(("encoding", "words"), FOREIGN + [("cp1252", w) for w in WESTERN])
def test_a_few_names_show_the_code_page(encoding, words, tmp_path):
    text = 50 * "New Line.a bus1=s bus2=b length=1\n"
    text += "".join(f"New Load.{word} bus1={word}.1\n" for word in words.split())
    (tmp_path / "names.dss").write_text(text, encoding)
    assert read_text(tmp_path / "names.dss") == text


@pytest.mark.parametrize(
    ("encoding", "short", "long"), [("cp1251", "я", "Подстанция"), ("gbk", "a相", "变电站母线")]
)
def test_the_files_of_a_script_share_one_code_page(encoding, short, long, tmp_path):
    """The first file alone would pass for Windows-1252."""
    master = f"New Circuit.c basekv=12.47\nNew Line.a bus1=sourcebus bus2={short}\nRedirect b.dss"
    (tmp_path / "master.dss").write_text(master, encoding)
    (tmp_path / "b.dss").write_text(f"New Load.{long} bus1={short}\nRedirect c.dss", encoding)
    (tmp_path / "c.dss").write_text(f"New Line.{long} bus1={short} bus2={long}", "utf-8")
    net = jd.load(tmp_path / "master.dss")
    assert net.nodes[::3] == ("sourcebus.1", f"{short}.1", f"{long.lower()}.1")
    assert net.ports[0] == f"load.{long.lower()}.1" and "not Unicode" in net.notes[0]
