import bz2
import gzip

import pandas as pd
import pytest

from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.readers import source
from tests.pipelines.ingest.inputs import assert_same, daily, init_and_load, load, load_files, names, source_at, values

CLEAN = pd.concat([daily("Zürich", level=1000.5), daily("007", level=-3.25)], ignore_index=True)
TEXT = CLEAN.to_csv(index=False)
GROUPED = CLEAN.assign(y=CLEAN["y"].map("{:,.2f}".format))
SAVED = {
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16 with tabs": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "cp1252": TEXT.encode("cp1252"),
    "decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=",").encode(),
    "thousands marks": GROUPED.to_csv(index=False).encode(),
    "german": GROUPED.to_csv(index=False, sep=";").translate({44: 46, 46: 44}).encode(),
    "title rows": ("Sales, by day\nExported 2024-03-11,,\n\n" + TEXT).encode(),
    "excel's hint": ("sep=|\n" + TEXT.replace(",", "|")).encode(),
    "empty rows and a note": (TEXT + ",,\n\n,,\nSource: till 7\n").encode(),
    "trailing delimiters": TEXT.replace("\n", ",\n").replace("y,", "y").encode(),
    "units and a repeated header": (TEXT.replace("y\n", "y\n,,kWh\n") + TEXT).encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2 at level 1": bz2.compress(TEXT.encode(), 1),
    "bzip2 at level 9": bz2.compress(TEXT.encode(), 9),
    "header case and spaces": TEXT.replace("id,time,y", " ID ,Time, Y").encode(),
    "spaces": TEXT.replace(",", ", ").encode(),
    "cells over lines": CLEAN.assign(note='a "b"\nc').to_csv(index=False).encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_csv_saved_another_way_is_the_same_as_the_clean_one(tmp_path, way):
    (tmp_path / "in.csv").write_bytes(SAVED[way])
    assert_same(load_files(tmp_path / "in.csv")[0], load(CLEAN)[0])


@pytest.mark.parametrize(
    ("encoding", "places"),
    [
        ("cp1251", "Москва Санкт-Петербург Новосибирск Казань"),
        ("koi8-r", "Москва Санкт-Петербург Новосибирск Казань"),
        ("cp932", "東京 大阪 名古屋 さいたま ひたちなか つくば"),
        ("gb18030", "门店 北京 上海 广州 深圳"),
        ("big5hkscs", "台北 高雄 台中"),
        ("cp1251", "Москва"),
        ("cp949", "서울"),
        ("cp1252", "España"),
        ("cp1252", "Genève"),
        ("cp1252", "Åmål été größe São"),
        ("cp932", "東京"),
        ("cp1252", "Hafnarfjörður Mývatn Þórshöfn Alþingi"),
        ("cp1252", "Sète Orléans m³ Nºde Cañete"),
        ("cp1250", "Łódź Kraków Wrocław Gdańsk"),
        ("iso8859-2", "Łódź Kraków Wrocław Gdańsk"),
        ("cp1250", "Plzeň České Budějovice Třebíč"),
        ("cp1250", "Győr Pécs Nyíregyháza"),
        ("cp1250", "Iaşi Timişoara Bacău"),
        ("cp1254", "İstanbul Eskişehir Muğla Çorum"),
    ],
)
def test_a_code_page_is_detected_and_named(tmp_path, encoding, places):
    pd.concat(map(daily, places.split())).to_csv(tmp_path / "in.csv", index=False, encoding=encoding)
    panel, survey = load_files(tmp_path)
    assert sorted(names(panel)) == sorted(places.split())
    assert encoding in survey.warnings[0] and "data.encoding" in survey.warnings[0]


def test_a_wrong_guess_shows_in_the_warning_and_the_key_mends_it(tmp_path):
    places = ["Forlì", "Genève", "Málaga", "Tromsø"]
    pd.concat(map(daily, places)).to_csv(tmp_path / "in.csv", index=False, encoding="cp1252")
    panel, survey = load_files(tmp_path)
    assert all(name in survey.warnings[0] for name in names(panel))
    panel, survey = load_files(tmp_path, encoding="cp1252")
    assert sorted(names(panel)) == places and not survey.warnings


@pytest.mark.parametrize(
    ("encoding", "place", "pack"),
    [
        ("cp932", "東京", bytes),
        ("cp1251", "Москва", bytes),
        ("cp949", "서울", bytes),
        ("cp1252", "Zürich", bytes),
        ("cp1250", "Wrocław", gzip.compress),
    ],
)
def test_a_code_page_is_found_even_if_its_first_accent_comes_late(tmp_path, encoding, place, pack):
    text = pd.concat([daily(days=20_000), daily(place)]).to_csv(index=False)
    (tmp_path / "in.csv").write_bytes(pack(text.encode(encoding)))
    panel, survey = load_files(tmp_path)
    assert place in names(panel)
    assert f"read as {encoding}. If `{place}` looks wrong, set `data.encoding`" in survey.warnings[0]
    assert not source_at(tmp_path, encoding=encoding).column_types.warnings


def test_an_accent_beyond_the_search_is_named_and_needs_the_key(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "INSPECTED_BYTES", 1 << 18)
    pd.concat([daily(days=20_000), daily("Wrocław")]).to_csv(tmp_path / "in.csv", index=False, encoding="cp1250")
    with pytest.raises(InputError, match=r"Wroc.*data\.encoding"):
        load_files(tmp_path)
    assert "Wrocław" in names(load_files(tmp_path, encoding="cp1250")[0])


@pytest.mark.parametrize("days", [40, 20_000])
def test_rows_in_a_code_page_below_rows_in_utf8_are_refused(tmp_path, days):
    appended = daily("Genève").to_csv(index=False, header=False).encode("cp1252")
    (tmp_path / "in.csv").write_bytes(daily("Zürich", days).to_csv(index=False).encode() + appended)
    with pytest.raises(InputError, match=r"in\.csv.*Save.* as UTF-8"):
        load_files(tmp_path)


@pytest.mark.parametrize(("encoding", "days"), [("utf-8", 0), ("utf-8", 20_000), ("utf-16", 0)])
def test_the_code_page_that_init_writes_down_does_not_garble_a_later_export_in_unicode(tmp_path, encoding, days):
    daily("Zürich").to_csv(tmp_path / "in.csv", index=False, encoding="cp1252")
    assert init_and_load(tmp_path / "in.csv")[0].encoding == "cp1252"
    pd.concat([daily(days=days), daily("Zürich")]).to_csv(tmp_path / "in.csv", index=False, encoding=encoding)
    panel, survey = load_files(tmp_path / "in.csv", encoding="cp1252")
    assert "Zürich" in names(panel) and not survey.warnings


def test_each_code_page_among_the_files_is_warned_of_once(tmp_path):
    for place, encoding in (("Genève", "cp1252"), ("Málaga", "cp1252"), ("Wrocław Gdańsk Łódź", "cp1250")):
        daily(place).to_csv(tmp_path / f"{place[0]}.csv", index=False, encoding=encoding)
    first, second = sorted(source_at(tmp_path).column_types.warnings)
    assert "G.csv is not UTF-8 and is read as cp1252" in first and "cp1250" in second


def test_a_row_of_totals_is_counted_and_is_no_series(tmp_path):
    (tmp_path / "in.csv").write_text(TEXT + "Grand Total,,41450\n")
    panel, survey = load_files(tmp_path)
    assert_same(panel, load(CLEAN)[0])
    assert survey.repairs["set_aside"] == 1


def test_a_letter_among_amounts_is_no_yes_or_no():
    rain = daily(days=3).assign(y=["0.4", "T", "0"])
    with pytest.raises(InputError, match=r"holds 'T'.*data\.missing"):
        load(rain)
    assert values(load(rain, missing="T")[0])["a"] == [0.4, None, 0]
    assert values(load(rain.assign(y=["F", "T", "0"]))[0])["a"] == [0, 1, 0]


def test_a_mark_that_could_be_either_needs_the_key(tmp_path):
    daily(days=3).assign(y=["1.234", "2.500", "17"]).to_csv(tmp_path / "in.csv", index=False, sep=";")
    with pytest.raises(InputError, match=r"data\.decimal"):
        load_files(tmp_path)
    assert values(load_files(tmp_path, decimal=",")[0])["a"] == [1234, 2500, 17]
    assert values(load_files(tmp_path, decimal=".")[0])["a"] == [1.234, 2.5, 17]


def test_files_with_different_decimal_marks_are_not_misread(tmp_path):
    daily("a", level=0.5).to_csv(tmp_path / "1.csv", index=False)
    daily("b", level=1.125).to_csv(tmp_path / "2.csv", index=False, sep=";", decimal=",")
    with pytest.raises(InputError, match=r"data\.decimal"):
        load_files(tmp_path)


@pytest.mark.parametrize(
    ("line", "said"), [("a,2024-03-11,1,5\n", "has 4 cells"), ('"a,2024-03-11,1\na,2024-03-12,2\n', "never closed")]
)
def test_a_line_that_would_shift_values_is_named(tmp_path, line, said):
    (tmp_path / "in.csv").write_text(TEXT + line)
    with pytest.raises(InputError, match=said):
        load_files(tmp_path)


@pytest.mark.parametrize("later", ["x", '"x, y"'])
def test_an_open_quote_in_the_last_column_is_named_and_an_inch_mark_is_text(tmp_path, later):
    text = f"id,time,y,note\na,2024-01-01,1,x\na,2024-01-02,2,NOTE\na,2024-01-03,3,{later}\na,2024-01-04,4,x\n"
    (tmp_path / "in.csv").write_text(text.replace("NOTE", '"big'))
    with pytest.raises(InputError, match=r"2024-01-02.*never closed"):
        load_files(tmp_path)
    (tmp_path / "in.csv").write_text(text.replace("NOTE", '12" pipe'))
    assert values(load_files(tmp_path)[0]) == {"a": [1, 2, 3, 4]}


def test_an_id_that_starts_with_a_hash_is_no_comment(tmp_path):
    rows = "#12,2024-01-01,1,\n#12,2024-01-02,2,\n#12,2024-01-03,3,\n"
    (tmp_path / "in.csv").write_text(f"id,time,y\n{rows}# tills 1, 2, 3, 4\n#rows,3\n")
    assert values(load_files(tmp_path)[0]) == {"#12": [1, 2, 3]}


def test_commas_in_titles_and_in_numbers_do_not_make_the_separator(tmp_path):
    text = "Sales, by day\nBerlin, March\n" + CLEAN.to_csv(index=False, sep=";", decimal=",")
    (tmp_path / "in.csv").write_bytes(text.encode())
    assert_same(init_and_load(tmp_path / "in.csv")[2], load(CLEAN)[0])
