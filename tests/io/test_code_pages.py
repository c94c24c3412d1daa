import pytest

import geosgpl
from geosgpl._io.encodings import code_page, to_utf8

PLACES = [
    ("cp1250", "Łódź; Białystok; Częstochowa; ul. Długa 5"),
    ("cp1250", "Plzeň; České Budějovice; Přerov"),
    ("cp1250", "Győr; Hódmezővásárhely; Gödöllő; Petőfi utca 3"),
    ("cp1254", "İstanbul; Şanlıurfa; Muğla; Bağdat Caddesi 12"),
    ("gbk", "北京市; 杭州; 中山路12号"),
    ("cp950", "臺北市; 高雄; 中山路12號"),
    ("cp932", "東京都; さいたま市; 札幌"),
    ("cp949", "서울; 부산; 세종대로 110"),
    ("cp1251", "Москва; Тверь; ул. Ленина 4"),
    ("cp1251", "МОСКВА; САМАРА; ОМСК"),
    ("cp1253", "Αθήνα; Πάτρα; Λάρισα"),
    ("cp1255", "ירושלים; חיפה; באר שבע"),
    ("cp1256", "القاهرة; الرياض; بيروت"),
    ("cp1252", "Köln; São Paulo; Århus; Besançon; A Coruña"),
    ("cp1252", "Ísafjörður; Þórshöfn; Mývatn"),
    ("cp1252", "Tromsø; Bodø; Ærø"),
    ("cp1252", "Forlì; Cefalù"),
    ("cp1252", "Sèvres; Isère"),
    ("cp1252", "£100; £2500; £37; £41; £5"),
    ("cp1252", "m³; µg/m³; 20 °C; Nº 5"),
    ("cp1252", "€"),
]


@pytest.mark.parametrize(("page", "places"), PLACES, ids=range(len(PLACES)))
def test_a_small_table_comes_back_as_it_was_written(page, places):
    text = "".join(f"{i},{place},1.5\n" for i, place in enumerate(places.split("; ")))
    assert to_utf8(text.encode(page), None)[0].decode() == text


def test_a_fragment_may_end_inside_a_character():
    fragments = [
        name.encode("gbk") for name in ["乌鲁木齐市", "石家庄市", "哈尔滨市", "呼和浩特市"]
    ]
    fragments[0] = fragments[0][:-1]
    assert code_page(fragments) == "gb18030"


def test_a_repeated_word_is_no_more_evidence():
    assert code_page(["Isère".encode("cp1252")] * 500) == "cp1252"


def test_the_warning_names_the_page(tmp_path):
    path = tmp_path / "a.csv"
    path.write_bytes("town,lon,lat\nŁódź,19.5,51.8\nElbląg,19.4,54.2\n".encode("cp1250"))
    with pytest.warns(geosgpl.SGPLWarning, match="cp1250"):
        geosgpl.read(path)
