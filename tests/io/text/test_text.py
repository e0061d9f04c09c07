"""Matrices, sample sheets, set files and files of mu, as people save them."""

import datetime
import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest

import hdsign_dask as hd
from hdsign_dask.io.matrices import text_matrix
from hdsign_dask.io.mu import read_mu
from hdsign_dask.io.read_options import Reading
from hdsign_dask.io.text import lines
from tests.io.text.saved_forms import FORMS

each_form = pytest.mark.parametrize("form", FORMS)
pytestmark = pytest.mark.filterwarnings("ignore:.*Read as cp1252")

MATRIX = [
    ["gene", "Zoë", "s2", "007"],
    ["NA", "1.5", "-2.25", "3"],
    ["nan", "0.125", "NA", "1234.5"],
    ["TP53 ß", "7", "8.5", ""],
]
VALUES = [[1.5, 0.125, 7], [-2.25, np.nan, 8.5], [3, 1234.5, np.nan]]


@pytest.fixture
def save(tmp_path):
    def write(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture
def imported(save, tmp_path):
    def run(content, features_in="rows", **options):
        store = hd.import_cohort(
            save(content), tmp_path / "store", features_in=features_in, overwrite=True, **options
        )
        return hd.open_cohort(store)

    return run


@each_form
def test_a_matrix(imported, form):
    x = imported(FORMS[form]([[*row[:3], row[3].replace("007", "s7")] for row in MATRIX]))
    np.testing.assert_array_equal(x, VALUES)
    assert x["sample"].values.tolist() == ["Zoë", "s2", "s7"]
    assert x["feature"].values.tolist() == ["NA", "nan", "TP53 ß"]


@each_form
def test_a_sample_sheet(imported, save, form):
    rows = [
        ["dose", "Sample ID", "Time point", "site"],
        ["0.5", "s2", "12", "Köln"],
        ["NA", "Zoë", "0", "n/a"],
        ["2.25", "s3", "12", "None"],
    ]
    x = imported(
        "id,Zoë,s2,s3\ng1,1,2,3\ng2,4,5,6\n", None, samples=save(FORMS[form](rows), "sheet.csv")
    )
    np.testing.assert_array_equal(x["dose"], [np.nan, 0.5, 2.25])
    assert x["Time_point"].values.tolist() == [0, 12, 12]
    assert x["site"].values.tolist() == ["", "Köln", "None"]


@each_form
@pytest.mark.parametrize("header", [[["pathway", "gene"]], []])
def test_a_table_of_sets(save, form, header):
    rows = [*header, ["café", "NA"], ["b", "MX1"], ["café", "IL6"], ["café", "NA"]]
    assert hd.read_sets(save(FORMS[form](rows))) == {"café": ["NA", "IL6"], "b": ["MX1"]}


@each_form
@pytest.mark.filterwarnings("ignore:.*for a title")
def test_a_gmt_file(save, form):
    rows = [
        ["café au lait", "", "NA", "IL6", "NA", "", ""],
        ["empty", "na"],
        ["b", "about b", "MX1"],
    ]
    sets = hd.read_sets(save(FORMS[form](rows), "sets.gmt"))
    assert sets == {"café au lait": ["NA", "IL6"], "empty": [], "b": ["MX1"]}


@each_form
def test_a_file_of_mu(save, form):
    mu = read_mu(save(FORMS[form]([["gene", "mu"], ["NA", "0.5"], ["é", "-12.25"]])), Reading())
    assert mu.to_dict() == {"NA": 0.5, "é": -12.25}


def test_other_files_of_mu(save):
    assert read_mu(save("a,b,c\n1,2,3.5\n"), Reading()).to_dict() == {"a": 1, "b": 2, "c": 3.5}
    assert read_mu(save("1\n2.5\n"), Reading()).tolist() == [1, 2.5]
    with pytest.raises(hd.InputError, match="line 3: 'high'"):
        read_mu(save("gene,mu\na,1\nb,high\n"), Reading())
    with pytest.raises(hd.InputError, match="line 2: 2 values for 1 label"):
        read_mu(save("gene,mu\nG1,1.5,2\n"), Reading())
    with pytest.raises(hd.InputError, match="only comments"):
        read_mu(save("#a"), Reading())
    with pytest.raises(hd.InputError, match="neither"):
        read_mu("0,5", Reading())


@pytest.mark.parametrize(
    "word", ["", "NA", "na", "N/A", "#N/A", "NaN", "nan", "NULL", "None", ".", "-", "?", " NA "]
)
def test_spellings_of_a_missing_value(imported, word):
    np.testing.assert_array_equal(imported(f"id,a,b\ng,{word},1\nh,2,3\n"), [[np.nan, 2], [1, 3]])


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ('"a"\t"b"\n"g"\t1234.5\t2\n"h"\t3\t-4\n', {}),
        ('"a" "b"\n"g" 1234.5 2\n"h" 3 -4\n', {}),
        (",a,b\ng,1.2345E+03,+2\nh,3.,−4\n", {}),
        ('id,a,b\ng,"1,234.5",2\nh,3,-4\n', {}),
        ("id;a;b\ng;1.234,5;2\nh;3;-4\n", {}),
        ("id;a;b\ng;1 234,5;2\nh;3;-4\n", {}),
        (",id,a,b\n,g,1234.5,2\n,h,3,-4\n", {}),
        ("#id\ta\tb\ng\t1234.5\t2\nh\t3\t-4\n", {}),
        (
            '!Series_title\t"x"\n"ID_REF"\t"a"\t"b"\n"g"\t1234.5\t2\n"h"\t3\t-4\n!series_matrix_table_end\n',
            {},
        ),
        (
            "#1.2\n2\t2\nName\tDescription\ta\tb\ng\t5\t1234.5\t2\nh\t6\t3\t-4\n",
            {"features_in": None},
        ),
        ("id,gc,a,b\ng,0.4,1234.5,2\nh,0.5,3,-4\n", {"annotations": "gc"}),
        ('id,a,note,b\ng,1234.5,"two\nlines",2\nh,3,"a, b",-4\n', {"annotations": ["note"]}),
    ],
)
def test_layouts(imported, content, options):
    x = imported(content, **options)
    assert x.to_pandas().to_dict("index") == {"a": {"g": 1234.5, "h": 3}, "b": {"g": 2, "h": -4}}


def test_a_count_table_keeps_its_annotations(imported):
    content = (
        "# Program:featureCounts\nGeneid\tChr\tStart\tEnd\tStrand\tLength\ta\tb\n7157\t1\t5\t9\t"
        "+\t4\t1\t2\n3569\tX\t15\t19\t-\t4\t3\t4\n"
    )
    with pytest.warns(
        hd.HdsignWarning, match="'Chr', 'Start', 'End', 'Strand', 'Length' are kept as annot"
    ):
        x = imported(content)
    assert x.values.tolist() == [[1, 3], [2, 4]]
    assert [x[name].values.tolist() for name in ("feature", "Chr", "Start")] == [
        ["7157", "3569"],
        ["1", "X"],
        [5, 15],
    ]


def test_gct_with_rows_about_the_samples(imported):
    x = imported(
        "#1.3\n2\t2\t1\t1\nid\tsymbol\ta\tb\narm\tna\tx\ty\ng\tG\t1\t2\nh\tH\t3\t4\n", None
    )
    assert (x.values.tolist(), x.arm.values.tolist(), x.symbol.values.tolist()) == (
        [[1, 3], [2, 4]],
        ["x", "y"],
        ["G", "H"],
    )


@pytest.mark.parametrize("start", ["", "0,1,2\n", "a,b,c\n"])
def test_a_table_without_labels(imported, start):
    assert imported(f"{start}1.5,2,3\n4,5.5,6\n", "columns").values.tolist() == [
        [1.5, 2, 3],
        [4, 5.5, 6],
    ]


@pytest.mark.parametrize(
    ("content", "words", "remedy"),
    [
        ("id\ta\tb\ng\t1,234\t2\nh\t3\t4\n", "line 2: '1,234' could have", {"decimal": ","}),
        ("id;a;b\ng;1.234;2\nh;3;4\n", "line 2: '1.234' could have", {"decimal": "."}),
        (
            "g,1.234,2\nh,3,4\n",
            "line 1: cannot tell whether this line is a header",
            {"header": False},
        ),
        (
            "x,a,b\n11,1.234,2\n12,3,4\n",
            "line 2: cannot tell whether the first column",
            {"row_labels": True},
        ),
    ],
)
def test_what_is_ambiguous_is_asked(imported, content, words, remedy):
    with pytest.raises(hd.InputError, match=rf"table\.csv, {words}"):
        imported(content)
    assert imported(content, **remedy).values.tolist() == [[1.234, 3], [2, 4]]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("id,a,b\ng,1,2\n\nh,3,low\n", "line 4: 'low' in column 'b' is not a number"),
        ("id,a,b\ng,1,5%\nh,3,6%\n", "line 2: '5%' in column 'b'"),
        ("id,a,b\ng,1,2\nh,1_0,#DIV/0!\n", "line 3: '1_0' in column 'a'"),
        ("id,a,b\ng,1,2\nh,-inf,4\n", "line 3: '-inf' in column 'a' is infinite"),
        ("id;a;b\ng;1,5;2,5\nh;3.5;4\n", "line 3: '3.5'"),
        ("id,a,b\ng,1,2\nh,3\ni,5,6\n", "line 3: 2 cells"),
        ("id,a,b\ng,1,2\nh,3,4,5\ni,5,6\n", "line 3: 4 cells"),
        ("id,a,b\ng,1,2\n,3,4\n", "line 3: the row has values but no label"),
        ("id,a,,b\ng,1,2,3\nh,4,5,6\n", "line 1: column 3 has values but no name"),
        ('id,a,b\ng,1,2\ni,1,2\n"h,3,4\nj,5,6\n', "line 4: a quote opens"),
        ("id,a,b,c\ng,1,failed,2\nh,3,failed,4\n", "column 'b' holds text"),
        ("id,a,a\ng,1,2\nh,3,4\n", "several samples have the label 'a'"),
        ("id,a,b\ng,1,2\nh,3,4\ng,5,6\n", r"label 'g' \(g is on lines 2 and 4\).*--duplicates"),
        ("#1.2\n3\t2\nName\tDescription\ta\tb\ng\tx\t1\t2\nh\tx\t3\t4\n", "announces 3 by 2"),
        ("", "is empty"),
        ("id,a,b\n", "single row"),
        (bytes(range(256)), "neither text nor"),
        (gzip.compress(b"id,a,b\n" + b"g,1,2\n" * 999, mtime=0)[:-12], "cut short"),
    ],
)
def test_bad_tables(imported, tmp_path, content, words):
    with pytest.raises(hd.InputError, match=words):
        imported(content)
    assert [path.name for path in tmp_path.iterdir()] == ["table.csv"]


def test_trouble_far_down_a_file(imported, monkeypatch):
    monkeypatch.setattr(text_matrix, "_BATCH_CHARACTERS", 500)
    rows = "id,a,b\n" + "".join(f"g{at},{at}.5,1\n" for at in range(3000))
    with pytest.warns(hd.HdsignWarning, match="Read as cp1252, which gives 'é'"):
        x = imported((rows + "é,1,2\n").encode("cp1252"))
    assert x["feature"][-1] == "é"
    np.testing.assert_array_equal(x[0, :-1], np.arange(3000) + 0.5)
    with pytest.raises(hd.InputError, match="line 3002: 'x'"):
        imported(rows + "h,1,x\n")


def test_other_code_pages_are_shown_or_asked_for(imported):
    table = "id,{},b\ng,1,2\nh,3,4\n"
    with pytest.warns(hd.HdsignWarning, match="Read as cp1251"):
        assert imported(table.format("Иван").encode("cp1251"))["sample"][0] == "Иван"
    chinese, mixed = (
        table.format("样本甲").encode("gbk"),
        table.format("Zoë Köln").encode() + b"\xe9,5,6",
    )
    for content, line in ((chinese, 1), (mixed, 4)):
        with pytest.raises(hd.InputError, match=f"line {line}: not UTF-8.*--encoding"):
            imported(content)
    assert imported(chinese, encoding="gbk")["sample"][0] == "样本甲"


@pytest.mark.filterwarnings("ignore:.*kept as annotations")
def test_labels_need_not_come_first(imported):
    assert imported("a,b,gene\n1.5,2,g\n3,4,h\n")["feature"].values.tolist() == ["g", "h"]


def test_a_workbooks_numbers_never_lose_their_decimal_point(imported):
    with pytest.raises(hd.InputError, match=r"'1\.234'"):
        imported(
            FORMS["xlsx"]([["id", "a", "b"], ["g", "1.234", "2,5"], ["h", "3", "4"]]), decimal=","
        )


@pytest.mark.parametrize(
    ("rule", "merged"), [("first", [1, 2]), ("mean", [3, 4]), ("sum", [9, 12])]
)
def test_rules_for_repeated_features(imported, rule, merged):
    with pytest.warns(hd.HdsignWarning, match=f"the {rule} of .* 'g'"):
        x = imported("id,a,b\ng,1,2\nh,0,7\ng,3,4\ng,5,6\n", duplicates=rule)
    assert x.T.to_pandas().T.to_dict("list") == {"g": merged, "h": [0, 7]}


def test_genes_that_became_dates_are_named_and_kept(imported, save):
    with pytest.warns(hd.HdsignWarning, match="'1-Mar', '2-Sep' look like gene names"):
        assert imported("id,a,b\n1-Mar,1,2\nTP53,3,4\n2-Sep,5,6\n")["feature"][0] == "1-Mar"
    with pytest.warns(hd.HdsignWarning, match="'1-Mar'"):
        hd.read_sets(save("a\tna\t1-Mar\tTP53\n", "sets.gmt"))


def test_dates_and_formulas_in_a_workbook(imported, tmp_path):
    book = openpyxl.Workbook()
    for row in (["id", "a", "b"], [datetime.datetime(2024, 3, 1), 1, 2], ["TP53", 3, 4]):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    with pytest.warns(hd.HdsignWarning, match="'2024-03-01' look like"):
        imported((tmp_path / "book.xlsx").read_bytes())
    book.active["C3"] = "=B3+1"
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(hd.InputError, match=r"row 3: '=B3\+1'"):
        imported((tmp_path / "book.xlsx").read_bytes())


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("sets.gmt", "a\t\tx\n\nb\t\ty\na\t\tz\n", "line 4: set 'a' is also on line 1"),
        ("sets.gmt", "a na x y\nb na z w\n", "no tabs"),
        ("sets.csv", "a,x\nb,y\nc,z,w\n", "line 3: 3 cells"),
        ("sets.csv", "set,gene\n", "no set with members"),
    ],
)
def test_bad_set_files(save, name, content, words):
    with pytest.raises(hd.InputError, match=words):
        hd.read_sets(save(content, name))


def test_a_header_tells_which_column_is_the_set(save):
    table = pd.DataFrame({"gene": ["x", "y"], "score": [1, 2], "term": ["a", "a"]})
    assert hd.read_sets(save(table.to_csv())) == {"a": ["x", "y"]}


def test_limits(imported, save, monkeypatch):
    monkeypatch.setattr(lines, "MAX_LINE", 1000)
    monkeypatch.setattr(lines, "MAX_WHOLE_FILE", 5000)
    with pytest.raises(hd.InputError, match="line 2: longer than the limit of 1,000"):
        imported("id,a\n" + "1," * 1000)
    for content in (b"a,x\n" * 2000, gzip.compress(b"a,x\n" * 2000)):
        with pytest.raises(hd.InputError, match="read whole, and is over the limit"):
            hd.read_sets(save(content))
