import numpy as np
import pytest

from connectofilter.io.grids import Grid
from connectofilter.io.images import Atlas
from connectofilter.io.labels.lut import read_lut
from connectofilter.io.nodes import read_hierarchy, read_nodes, write_nodes
from connectofilter.runtime.errors import InputError
from connectofilter.runtime.messages import collect_warnings

NAMES = {1: "Left-Thalamus", 2: "Right-Thalamus", 1004: "V1"}


def atlas(*labels):
    return Atlas(np.array([[labels]], np.int32), Grid((1, 1, len(labels)), np.eye(4)), "atlas")


def saved(folder, text):
    (folder / "table.txt").write_text(text)
    return folder / "table.txt"


def test_rows_are_one_to_the_largest_label():
    with collect_warnings() as notes:
        nodes = read_nodes(atlas(0, 1, 4, 4, 2))
    assert nodes.labels.tolist() == [1, 2, 3, 4]
    assert nodes.voxels.tolist() == [1, 1, 0, 2]
    assert "no voxel of labels 3" in notes[0]


def test_sparse_codes_give_the_labels_present():
    with collect_warnings() as notes:
        nodes = read_nodes(atlas(2035, 0, 10, 1001))
    assert nodes.labels.tolist() == [10, 1001, 2035]
    assert nodes.rows(np.array([0, 1001, 11, 9999])).tolist() == [-1, 1, -1, -1]
    assert "--lut" in notes[0]


def test_a_table_fixes_the_rows_of_a_subject_that_lacks_a_region(tmp_path):
    with collect_warnings() as notes:
        nodes = read_nodes(atlas(1, 1004, 77), NAMES)
    assert nodes.labels.tolist() == [1, 2, 1004]
    assert nodes.voxels.tolist() == [1, 0, 1]
    assert "labels 77" in notes[0] and "labels 2" in notes[1]
    write_nodes(tmp_path / "nodes.tsv", nodes)
    assert read_lut(tmp_path / "nodes.tsv") == NAMES
    with pytest.raises(InputError, match="none of the labels"):
        read_nodes(atlas(5, 6), NAMES)


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("#No. Label Name:  R G B A\n\n0  Unknown  0 0 0 0\n", "{}\t {}   1 2 3 0"),  # FreeSurfer
        ("# MRtrix\n0 ??? Unknown 0 0 0 0\n", "{}  L.X  {}  1 2 3 255"),
        ("", "{} {}  # a remark"),
        ("", '  {}  255 0 0  1 1 1  "{}"'),  # ITK-SNAP
        ("index\tname\tcolor\n", "{}\t{}\t#ff0000"),  # BIDS
        ("index\tlabel\tnetwork\n", "{}\t{}\tn/a"),  # QSIRecon
        ("My atlas\nName;ID\n", "{1};{0}"),
        ("number,area\n", "{},{}"),
        ("", "{}.0,{}"),
        ("", "FAG\t{1}\t{0}"),  # AAL
        ("", "FAG,{1},{0}"),
        ("", "{1} {0}"),
        ("", "{0} {1} 2{0}"),
        ("", "{1}\n{0} 10 20 30 255"),  # Workbench
        ("", "{} 0.1 0.2 0.3 {}"),  # FSLeyes
        ("", "{} {} -38.5 -6 51"),
        ("", "{}\t{}\t#ff0000"),
        ("", "{};{};0,5;0,1;1"),
        ("ROI Label,ROI Name,R,A,S\n", "{},{},1,2,3"),  # Schaefer
        ("regionName,regionLongName,lobe,regionID,x-cog\n", "{1},Long,Occ,{0},1.5"),
        ("color\tname\tindex\n", "#ff0000\t{1}\t{0}"),
        ("", "{}\t{}\tfrontal lobe"),
        ("", "{},{},2001\n,,"),
        ("x y z label name\n", "1 2 3 {} {}"),
    ],
)
def test_look_up_tables(head, row, tmp_path):
    text = head + "\n".join(row.format(*entry) for entry in reversed(NAMES.items()))
    assert list(read_lut(saved(tmp_path, text)).items()) == list(NAMES.items())


@pytest.mark.parametrize(
    ("head", "row", "last"),
    [
        ("", "FAG\t{1}\t{0}", "Total\t\t1054"),
        ("", "FAG {1} {0}", "TOTAL 1054"),
        ("", "FAG,{1},{0}", '"Grand Total",,1054\n,,'),
        ("", "{0} {1} 2{0}", "Total 21444"),
        ("Name;ID\n", "{1};{0}", "Sum:;1054"),
        ("index\tname\tvolume\n", "{}\t{}\t1.5", "Total\t\t4.5"),
    ],
)
def test_a_row_of_totals_is_no_region(head, row, last, tmp_path):
    text = head + "".join(row.format(*entry) + "\n" for entry in NAMES.items()) + last
    assert read_lut(saved(tmp_path, text)) == NAMES


@pytest.mark.parametrize(
    ("text", "name"),
    [("1 a\n2 Total", "Total"), ("A a 1\nSUM Supramammillary 2", "Supramammillary")],
)
def test_a_region_may_be_named_like_a_total(text, name, tmp_path):
    assert read_lut(saved(tmp_path, text)) == {1: "a", 2: name}


def test_names_with_spaces_and_merged_regions(tmp_path):
    assert read_lut(saved(tmp_path, "1\tleft insula\n2 a\n2 b")) == {1: "left insula", 2: "a+b"}


@pytest.mark.parametrize(("text", "message"), [("1 a\n2.5 b", "line 2"), ("# none", "no regions")])
def test_look_up_table_refusals(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_lut(saved(tmp_path, text))


def test_hierarchy_nests_from_coarse_to_fine_whatever_the_column_order(tmp_path):
    rows = [
        "lobe,label,side",
        "front,1,L",
        "Front,2,l",
        "back,3,L",
        "front,4,R",
        "mid,5,R",
        "x,9,R",
    ]
    with collect_warnings() as notes:
        levels = read_hierarchy(saved(tmp_path, "\n".join(rows)), read_nodes(atlas(*range(8))))
    assert levels.tolist() == [[0, 0, 0, 1, 1, 2, 3], [0, 0, 1, 2, 3, 4, 5]]
    assert "regions 6, 7" in notes[0]


def test_hierarchy_by_name():
    table = {"name": ["V1", "Left-Thalamus", "Right-Thalamus"], "kind_id": [2, 1, 1]}
    assert read_hierarchy(table, read_nodes(atlas(*NAMES), NAMES)).tolist() == [[0, 0, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("label,lobe\n1,a\n1,b", "listed twice"),
        ("label\n1\n2", "no column holds groups"),
        ("1,a\n2,b", "Add a header"),
        ("label,lobe\n8,a", "none of the atlas's regions"),
        ("label,lobe\nx,a\n1,a\n2,a", "line 2 has 'x'"),
    ],
)
def test_hierarchy_refusals(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_hierarchy(saved(tmp_path, text), read_nodes(atlas(1, 2)))


@pytest.mark.parametrize(
    ("head", "row", "shift"),
    [
        ("<type>Label</type>", "<label><index>{}</index><name>{}</name></label>", 0),  # AAL
        ("<type>Label</type>", '<label index="{}" x="1">{}</label>', 0),  # FSL
        ("<type>Probabilistic</type>", '<label index="{}" x="1">{}</label>', -1),
        ("", '<Label Key="{}" Red="1"><![CDATA[{}]]></Label>', 0),  # GIFTI
    ],
)
def test_xml_tables(head, row, shift, tmp_path):
    rows = "".join(row.format(label + shift, name) for label, name in NAMES.items())
    text = f"<atlas><header><name>A</name>{head}</header><data>{rows}</data></atlas>"
    declaration = '<?xml version="1.0" encoding="ISO-8859-1"?>\n'
    assert read_lut(saved(tmp_path, declaration + text)) == NAMES
    with pytest.raises(InputError, match="not well formed"):
        read_lut(saved(tmp_path, text[:-9]))


@pytest.mark.parametrize("row", ["{0} Area {0}", "{0} Area {0} 9 9 9 0", "Area {0}\n{0} 9 9 9 0"])
def test_a_number_within_a_name_stays(row, tmp_path):
    text = "\n".join(map(row.format, (4, 6, 17)))
    assert read_lut(saved(tmp_path, text)) == {4: "Area 4", 6: "Area 6", 17: "Area 17"}


def test_a_side_is_no_abbreviation(tmp_path):
    text = "1 Left Insula 9 9 9 0\n2 Right Insula 9 9 9 0"
    assert read_lut(saved(tmp_path, text)) == {1: "Left Insula", 2: "Right Insula"}


def test_xml_is_read_in_the_encoding_that_it_declares(tmp_path):
    text = '<?xml version="1.0" encoding="GBK"?><atlas><label index="1">岛叶</label></atlas>'
    (tmp_path / "a.xml").write_bytes(text.encode("gbk"))
    assert read_lut(tmp_path / "a.xml") == {1: "岛叶"}


def test_an_aal_table_serves_both_of_its_numberings(tmp_path):
    table = saved(tmp_path, "1 Precentral_L 2001\n2 Precentral_R 2002\n")
    for labels in (1, 2), (2001, 2002):
        nodes = read_nodes(atlas(*labels), table)
        assert (tuple(nodes.labels), nodes.names) == (labels, ("Precentral_L", "Precentral_R"))


GREY = {10: "Left-Thalamus", 17: "Left-Hippocampus", 1001: "ctx-lh-bankssts", 2035: "ctx-rh-insula"}
OTHER = {2: "Left-Cerebral-White-Matter", 41: "Right-Cerebral-White-Matter", 24: "CSF"}
OTHER |= {4: "Left-Lateral-Ventricle", 251: "CC_Posterior", 1000: "ctx-lh-unknown"}
COUNTED = {label: f"gyrus-{label}" for label in range(1, 85)}


@pytest.mark.parametrize("lut", [None, GREY | OTHER])
def test_only_the_grey_matter_of_a_freesurfer_segmentation_makes_regions(lut):
    with collect_warnings() as notes:
        nodes = read_nodes(atlas(*GREY, *OTHER), lut)
    assert nodes.labels.tolist() == list(GREY)
    assert "only grey matter" in notes[-1] and "2, 4, 24, 41, 251, 1000" in notes[-1]


def test_white_matter_stays_where_it_is_asked_for_and_other_atlases_keep_every_label():
    raw = atlas(*GREY, *OTHER)
    assert read_nodes(raw, GREY | OTHER | {2: "mine"}).labels.tolist() == [2, *GREY]
    assert len(read_nodes(raw, grey_matter=False)) == 10
    for labels in [*COUNTED], [*COUNTED, *range(1001, 1085)]:
        assert read_nodes(atlas(*labels)).labels.tolist() == labels


@pytest.mark.parametrize(
    ("labels", "lut"),
    [
        ([*GREY, *OTHER], COUNTED),
        ([2, 3, 4, 10, 41, 42], COUNTED),  # aseg, all of whose labels are listed by chance
        ([*COUNTED], COUNTED | GREY | OTHER),  # FreeSurfer's own table, after labelconvert
        (range(80, 200), COUNTED),
    ],
)
def test_a_table_in_another_numbering_is_refused(labels, lut):
    with pytest.raises(InputError, match="labelconvert"):
        read_nodes(atlas(*labels), lut)


def test_a_table_may_choose_a_few_regions_or_list_many_more():
    assert len(read_nodes(atlas(*COUNTED), {3: "a", 7: "b"})) == 2
    assert len(read_nodes(atlas(3, 7), COUNTED)) == 84
