"""Poses, labels, geometry and audio, as people and spreadsheets save their tables."""

import json

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from programs import refused, run
from scenes import direction, heard, ring, voice

import gpuaslt
from gpuaslt.io.read.matrices import from_columns
from gpuaslt.io.read.poses import read_poses
from gpuaslt.io.read.text import decode
from gpuaslt.lab.evaluate.labels import parse_dcase

POSES = [(0, 1, 2, 3, 0, 0, 0, 1), (0.5, 1.5, 2, 3, 0, 0, 0.6, 0.8)]
W_FIRST = "0,1,2,3,1,0,0,0\n0.5,1.5,2,3,0.8,0,0,0.6\n"
EUROC = "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z []"
STATIONS = np.add([(0, 0, 0), (30, 0, 1), (0, 30, 2), (30, 30, 0)], (400_000, 5_900_000, 700))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    def saved(content, name="table.csv"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    folder = tmp_path_factory.mktemp("tables")
    return saved


@pytest.mark.parametrize(
    "text",
    [
        f"{EUROC}\n{W_FIRST}",
        f"{EUROC}, v_RS_R_x [m s^-1]\n1403636580000000000,1,2,3,1,0,0,0,9\n1403636580500000000,1.5,2,3,.8,0,0,.6,9",
        f"time,x,y,z,qw,qx,qy,qz\n# s, m, m, m, -, -, -, -\n{W_FIRST}",
        f"# time x y z qw qx qy qz\n# recorded in the hall\n{W_FIRST}",
        f"# columns: t tx ty tz qw qx qy qz\n{W_FIRST.replace(',', ' ')}",
        "# a drive of the robot down the hall\n0 1 2 3 0 0 0 1\n0.5 1.5 2 3 0 0 0.6 0.8",
        "Drive 3;;;\n;;;\nT;X;Y;Z;W;QX;QY;QZ\nms;mm;mm;mm;;;;\n"
        "0;1000;2000;3000;1;0;0;0\n;;;\n500;1500;2000;3000;0,8;0;0;0,6",
        'Places in cm\nt,frame,x,y,z,qx,qy,qz,qw\n0,odom,100,200,300,0,0,0,1\n"0,5",odom,150,200,300,0,0,"0,6","0,8"',
    ],
)
def test_poses_are_read_by_their_header(saved, text):
    np.testing.assert_allclose(read_poses(saved(text)), POSES, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"# t,px,py,pz,q0,q1,q2,q3\n{W_FIRST}", "header must name"),
        (f"# Zeit Ost Nord Hoch w i j k, w first\n{W_FIRST}", "header must name"),
        (f"a,b,c,d,e,f,g,h\n# a note\n{W_FIRST}", "header must name"),
        (f"time,x,y,z,qw,qx,qy,qz\nmin,m,m,m,,,,\n{W_FIRST}", "unit 'min'"),
        ("time,x,y,z,qw,qx,qy,qz\n0,1,2,3,1,0,0,0\n0,5,1,2,3,1,0,0,0\n", "line 3"),
        (f"time,x,y,z,qw,qx,qy,qz\n{W_FIRST}#REF!,1,2,3,1,0,0,0\n", "line 4"),
    ],
)
def test_poses_that_could_be_misread_are_refused(saved, text, cause):
    with pytest.raises(gpuaslt.InputError, match=cause):
        read_poses(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        "3,0,0,90,0\n4,0,0,0,45\n",
        "3,0,0,0.0,1.0,0.0,0\n4,0,0,0.6,0,0.6,0\n",
        "3,0,0,0.0,1.0,0.0\n4,0,0,0.6,0,0.6\n",
        "3;0;0;90,0;0;120\r\n;;;;\r\n4;0;0;0;45;120\r\n;;;;\r\n",
        "Fold 1\nFrame\tClass\tElevation\tAzimuth\n\t\tdeg\tdeg\n3\tdog\t0\t90\n4\tdog\t45\t0\n",
    ],
)
def test_dcase_labels_as_angles_or_vectors(text):
    assert parse_dcase(decode(text.encode()), "") == {3: [(90, 0)], 4: [(0, 45)]}


@pytest.mark.parametrize(("name", "text"), [("truth.csv", ""), ("truth.csv", ";;;;\n"), ("truth.rttm", "\n")])
def test_an_empty_truth_is_refused(saved, name, text):
    assert "holds no labels" in refused("evaluate", saved("", "found" + name[5:]), "--truth", saved(text, name))


def test_a_perfect_result_in_vectors_scores_one(saved):
    truth, found = saved("0;0;0;90;0\r\n;;;;\r\n", "truth.csv"), saved("0,0,0,0.0,1.0,0.0,0\n", "found.csv")
    assert json.loads(run("evaluate", found, "--truth", truth).stdout)["f_score"] == 1


@pytest.mark.parametrize(
    ("header", "order", "unit_m"),
    [
        ("Station,Easting,Northing,Elevation", [0, 1, 2], 1),
        ("Point,NORTHING (ft),EASTING (ft),Height (ft)", [1, 0, 2], 0.3048),
        ("id,utm_e,utm_n,alt", [0, 1, 2], 1),
        ("Station,E,N,H\n,ft,ft,ft", [0, 1, 2], 0.3048),
    ],
)
def test_a_surveyors_table(saved, header, order, unit_m):
    rows = "".join(f"S-{at},{x},{y},{z}\n" for at, (x, y, z) in enumerate(STATIONS[:, order]))
    np.testing.assert_allclose(gpuaslt.MicArray.load(saved(f"{header}\n{rows}")).positions, STATIONS * unit_m)


def test_a_source_is_found_in_a_maps_coordinates():
    place, corner = np.array([12.0, 17, 5]), STATIONS[0]
    audio = heard(voice(4), STATIONS - corner, place, 16000, 0.01)
    array, region = gpuaslt.MicArray(STATIONS, units="m"), np.add(corner, [(0, 0, 5), (30, 30, 5)])
    (turn, *_) = gpuaslt.locate(audio, 16000, array=array, region=region).turns()
    np.testing.assert_allclose(turn.position, corner + place, atol=0.1, rtol=0)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda rows: {"name": "ring", "channels": [0, 1, 2, 3], "element_xyz": rows},
        lambda rows: {"room": [5, 4, 3], "sources": [[1, 1, 1], [2, 2, 1]], "rig": {"gains": [1], "capsules": rows}},
        lambda rows: {"tags": ["a"], "layout_mm": (1000 * np.array(rows)).tolist()},
        lambda rows: [{"id": at, "offset": row} for at, row in enumerate(rows)],
    ],
)
def test_json_with_the_positions_under_any_key(saved, wrap):
    text = json.dumps(wrap(ring(4, 0.05).round(6).tolist()))
    np.testing.assert_allclose(gpuaslt.MicArray.load(saved(text, "mics.json")).positions, ring(4, 0.05), atol=1e-6)


def test_json_with_two_lists_of_positions_is_refused(saved):
    text = json.dumps({"planned": ring(4, 0.05).tolist(), "built": ring(4, 0.06).tolist()})
    with pytest.raises(gpuaslt.InputError, match="planned and built"):
        gpuaslt.MicArray.load(saved(text, "mics.json"))


def test_pythons_integers_are_samples_as_they_are():
    shorts = (1000 * heard(voice(2), ring(4, 0.05), 2 * direction(40, 20), 16000)).astype(np.int16)
    for audio in shorts.tolist(), shorts.astype(np.int64):
        assert gpuaslt.locate(audio, 16000, array=ring(4, 0.05)).turns()[0].azimuth_deg == pytest.approx(40, abs=2)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(
    st.text("abc \u00fc\u00b0\u00b5\u00f6()", max_size=12),
    st.text("0123456789.,;- \n", min_size=12, max_size=60),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
)
def test_text_in_any_usual_encoding(title, numbers, encoding):
    assert decode(f"{title}\n{numbers}".encode(encoding)) == f"{title}\n{numbers}"


READERS = [
    (f"{EUROC}\n{W_FIRST}", read_poses),
    ("3,0,0,0.0,1.0,0.0,0\n4,0,0,0.6,0,0.6,0\n", lambda path: parse_dcase(decode(path.read_bytes()), "")),
    ("time,a,b\n0,1,2\n0.0001,3,4\n0.0002,5,6\n0.0003,7,8\n", lambda path: from_columns(path, 16000)),
    ("Station,Easting,Northing\na,1,2\nb,3,4\n", gpuaslt.MicArray.load),
]
PIECES = st.sampled_from([*',;"\n\t |#[]()-e.', "", "nan", "1e999", "\r", "\x0b", "\n\x1d\n", "\u0663"])


@settings(derandomize=True, max_examples=600, deadline=None)
@given(st.sampled_from(READERS), st.lists(st.tuples(st.integers(0, 160), st.integers(0, 20), PIECES), max_size=6))
@example(READERS[0], [(0, 999, "\x1d")])
@example(READERS[3], [(0, 999, "x,y,z\n\x1d")])
def test_a_damaged_table_is_read_or_refused(saved, reader, edits):
    text, read = reader
    for at, count, piece in edits:
        text = text[: at % (len(text) + 1)] + piece + text[at % (len(text) + 1) + count :]
    try:
        assert read(saved(text)) is not None
    except gpuaslt.InputError as error:
        assert str(error)
