import contextlib
import io
import json

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import heard
from scipy.io import savemat

from gpuaslt import Engine, InputError, MicArray
from gpuaslt.geometry.array import hardware
from gpuaslt.run.settings import gather_settings

CLEAN = np.array([[0.1, -0.25, 1.5], [0.35, 0.05, 1.25], [-0.2, 0.4, 1.75], [0.05, 0.0, 1.0]])


def rows(form, scale=1):
    return "".join(
        form.format(*(round(value * scale, 6) for value in row), n=at) + "\n" for at, row in enumerate(CLEAN, 1)
    )


def saved(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def matlab(**variables):
    savemat(file := io.BytesIO(), variables)
    return file.getvalue()


def sofa(kind, units, values):
    with h5py.File(file := io.BytesIO(), "w") as root:
        root["SourcePosition"], root["ReceiverPosition"] = np.ones((9, 3)), values[..., None]
        root["ReceiverPosition"].attrs.update(Type=np.bytes_(kind), Units=units)
    return file.getvalue()


RADII = np.linalg.norm(CLEAN, axis=1)
SPHERICAL = np.c_[np.degrees(np.c_[np.arctan2(CLEAN[:, 1], CLEAN[:, 0]), np.arcsin(CLEAN[:, 2] / RADII)]), RADII]
HARK = '<hark_xml version="1.3"><positions type="{}" coordinate="cartesian">{}</positions></hark_xml>'
HARK_ROWS = "\n".join(rows('<position x="{}" y="{}" z="{}" id="{n}" path=""/>').splitlines()[::-1])


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    folder = tmp_path_factory.mktemp("geometry")

    def load(content, name="mics.csv", **arguments):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return MicArray.load(folder / name, **arguments).positions

    return load


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("bare.txt", rows("{} {}  {}")),
        ("titled.csv", "Lab array, second try\n# taped\n\nX,Y,Z\n,,\n" + rows("{},{},{}")),
        ("order.csv", "name,z,x,y\n" + rows("M{n},{2},{0},{1}")),
        ("numbered.csv", rows("{n},{},{},{}")),
        ("mm.csv", "X (mm)\tY (mm)\tZ (mm)\n" + rows("{}\t{}\t{}", 1000)),
        ("cm.csv", "x_cm,y_cm,z_cm\n" + rows("{},{},{}", 100)),
        ("excel.csv", ("Mikrofone f\u00fcr B\u00fcro\nx;y;z\n" + rows("{};{};{}").replace(".", ",")).encode("cp1252")),
        ("lines.txt", rows("mic{n} = [{}, {}, {}]")),
        ("list.json", json.dumps(CLEAN.tolist())),
        ("named.json", json.dumps({"units": "cm", "mics": [dict(zip("xyz", row * 100)) for row in CLEAN]})),
        ("mics.toml", f"positions = {CLEAN.tolist()}"),
        (
            "acoular.xml",
            '<?xml version="1.1"?><MicArray>' + rows('<pos Name="P{n}" x="\t{}" y="{}" z="{}"/>') + "</MicArray>",
        ),
        ("rows.npy", saved(CLEAN)),
        ("columns.npy", saved(CLEAN.T)),
        ("matrix.mat", matlab(source=np.ones((2, 3)), micPos=CLEAN.T, fs=16000)),
        ("axes.mat", matlab(**dict(zip("xyz", CLEAN.T * 100)), units="cm")),
        ("flat.sofa", sofa("cartesian", "metre", CLEAN)),
        ("round.sofa", sofa("spherical", "degree, degree, metre", SPHERICAL)),
        ("hark.xml", HARK.format("microphone", HARK_ROWS)),
        ("list.yaml", "mics:\n" + rows("  - name: m{n}\n    x: {}\n    y: {}\n    z: {}")),
        ("keys.txt", "lab:\n  units: mm\n" + rows("  mic{n}:\n    x: {}\n    y: {}\n    z: {}", 1000)),
        ("flow.yml", rows("- {{x: {}, y: {}, z: {}}}")),
        ("triples.yaml", "positions:\n" + rows("  - [{}, {}, {}]")),
        ("fence.md", "# Lab\n\nIn mm.\n\n```csv\nx,y,z\n" + rows("{},{},{}", 1000) + "```\n\nTaped 3 to 4 May.\n"),
        ("pipes.md", "| x | y | z |\n|---|--:|:-:|\n" + rows("| {} | {} | {} |")),
        *(
            (f"units{at}.csv", f"name,x,y,z\n{units}\n" + rows("M{n},{},{},{}", 1000))
            for at, units in enumerate([",mm,mm,mm", "-,[mm],[mm],[mm]", "unit,in mm,in mm,in mm", "#,/mm,/mm,/mm"])
        ),
        ("units.txt", "name x y z\n(mm) (mm) (mm)\n" + rows("M{n} {} {} {}", 1000)),
    ],
    ids=lambda value: value if len(value) < 16 else "",
)
def test_files_as_people_bring_them(load, name, content):
    np.testing.assert_allclose(load(content, name), CLEAN)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (rows("{},{},{}", 1000), "--units"),
        ("", "0 microphones"),
        ("x,y,z\n0,0,0\n1,,0\n0,1,0\n", "line 3"),
        ("x,y,z\n0,0,0\n0,5,0,25,1,5\n", "semicolons"),
        ("1,0.1,0.2\n2,0.3,0.1\n3,0.2,0.2\n", "header"),
        ("x;y;z\n0,5;0;0\n0.25;1;0\n", "decimal"),
        ("x,y,z\n0,0,0\nnan,0,1\n", "not a number"),
        ("1,1,1\n1,1,1\n", "same position"),
        ("0,0,0\n" * 1025, "1024"),
        ("#" * 2**23, "limit"),
        (b"PK\3\4", "workbook"),
        (saved(np.eye(3, k=1)), "3 by 3"),
        ("mic,x,y,z\n2,0,0,0\n1,1,0,0\n3,0,1,0\n", "out of order"),
        ("x,y,z\n0,0,0\n1,0,0\n1.0,0,0\n0,1,0\n", "line 3 and line 4 have the same position"),
        (saved(CLEAN[[0, 1, 1, 2]]), "microphone 2 and microphone 3"),
        (matlab(a=CLEAN, b=CLEAN), r"a \(4 x 3\), b"),
        (HARK.format("tsp", HARK_ROWS), "sound sources"),
        ("- &a {x: 1, y: 2}\n- *a\n", "aliases"),
        ("<!DOCTYPE a><a/>", "DOCTYPE"),
    ],
    ids=lambda value: value if len(value) < 16 else "",
)
def test_what_is_ambiguous_is_refused_with_the_cause(load, content, cause):
    with pytest.raises(InputError, match=cause):
        load(content)


def test_two_microphones_with_names_may_share_a_place(load, caplog):
    assert len(load("name,x,y\nleft,0,0\nright,1,0\nspare,1,0\n")) == 3 and "1 and 2 have the same" in caplog.text


def test_the_speed_of_sound_in_an_odas_file_is_used_unless_one_is_given(tmp_path):
    mics = ",".join(f"{{mu=({x}, 0.0, 0.0);}}" for x in (-0.1, 0.0, 0.1))
    (tmp_path / "a.cfg").write_text(f"general:{{mics=({mics}); speedofsound:{{mu=1480.0; sigma2=25.0;}};}};")
    array = MicArray.load(tmp_path / "a.cfg")
    audio = heard(np.random.default_rng(0).standard_normal(16000), array.positions * 343 / 1480, (50, 50, 0), 16000)
    for speed, azimuth in (None, 45), (343, 80.6):
        found = Engine(array, 16000, speed_of_sound=speed).process(audio)[-1].tracks[0]
        assert found.azimuth_deg == pytest.approx(azimuth, abs=2)


def test_units_and_two_columns(load):
    np.testing.assert_allclose(load(rows("{},{}", 1000), units="mm"), CLEAN * (1, 1, 0))
    with pytest.raises(InputError, match="--units says cm"):
        load("x_mm,y_mm\n" + rows("{},{}", 1000), units="cm")


@settings(max_examples=150)
@given(
    st.lists(st.tuples(*[st.integers(-900, 900)] * 3), min_size=4, max_size=9, unique=True),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (" ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.permutations(range(3)),
    st.sampled_from([("", 1000), ("_cm", 10), ("(mm)", 1)]),
    st.booleans(),
    st.booleans(),
)
def test_any_way_of_saving_gives_the_same_array(load, millimetres, marks, encoding, ending, order, unit, named, titled):
    table = [["Name"] * named + ["XYZ"[axis] + unit[0] for axis in order]] + [
        [f"mic{at}"] * named + [str(row[axis] / unit[1]).replace(".", marks[1]) for axis in order]
        for at, row in enumerate(millimetres)
    ]
    text = ending.join(["Caf\u00e9 array", ""] * titled + [marks[0].join(row) for row in table])
    np.testing.assert_allclose(load(text.encode(encoding)), np.divide(millimetres, 1000), atol=1e-9)


@settings(max_examples=300)
@given(
    st.sampled_from(
        [
            rows("{},{},{}").encode(),
            json.dumps({"mics": CLEAN.tolist()}).encode(),
            saved(CLEAN),
            b"general:{mics=({mu=(0.0,0.1,0.0);},{mu=(0.1,0.0,0.0);});};",
            b'room = "4x3x2"\nband = [1, 900]',
        ]
    ),
    st.integers(0, 150),
    st.integers(0, 9),
    st.binary(max_size=3) | st.text('[]{}",;=#-e9.\n', max_size=4).map(str.encode),
)
def test_damaged_files_are_read_or_refused_but_never_crash(load, tmp_path_factory, content, at, cut, junk):
    damaged, path = (
        content[: at % len(content)] + junk + content[at % len(content) + cut :],
        tmp_path_factory.getbasetemp() / "s",
    )
    path.write_bytes(damaged)
    with contextlib.suppress(InputError):
        assert np.isfinite(load(damaged)).all()
    with contextlib.suppress(InputError):
        assert isinstance(gather_settings({"config": path}), dict)


def test_every_shared_geometry_loads(data):
    counts = {
        path.stem: len(MicArray.load(path)) for path in (data / "geometry").iterdir() if "LICENSE" not in path.name
    }
    assert len(counts) == 10 and (counts["acoular_tub_vogel64"], counts["odas_pseye"]) == (64, 4)
    respeaker = hardware(MicArray.load(data / "geometry/odas_respeaker_usb_4_mic_array.cfg"))
    assert (respeaker.channels, respeaker.stream_channels) == ((1, 2, 3, 4), 6)
    assert respeaker.filters is not None and respeaker.directivity is not None


SQUARE, LINE = [(0.04, 0, 0), (0, 0.04, 0), (-0.04, 0, 0), (0, -0.04, 0)], [(0, 0, 0), (0.05, 0, 0), (0.1, 0, 0)]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("0,1,2\n" + rows("{},{},{}"), CLEAN),
        (",0,1,2\n" + "".join(f"{at},{x},{y},{z}\n" for at, (x, y, z) in enumerate(CLEAN)), CLEAN),
        ("name,x,y,z\n" + rows("#{n},{},{},{}"), CLEAN),
        (rows("#{n} {} {} {}"), CLEAN),
        (rows("#{n};{};{};{}").replace(".", ","), CLEAN),
        (matlab(xPos=CLEAN[:, 0], yPos=CLEAN[:, 1], zPos=CLEAN[:, 2], fs=16000), CLEAN),
        (matlab(mic_x_mm=1000 * CLEAN[:, 0], mic_y_mm=1000 * CLEAN[:, 1], mic_z_mm=1000 * CLEAN[:, 2]), CLEAN),
        ("x\n0\n0.05\n0.1\n", LINE),
        ("x (m)\n0\n0,05\n0,1\n", LINE),
        ("A line\nmic,x (mm)\n1,0\n2,50\n3,100\n", LINE),
        ("radius (mm),angle\n40,0\n40,90\n40,180\n40,270\n", SQUARE),
        ("mic;azimuth;r\n1;0\u00b0;0,04\n2;90\u00b0;0,04\n3;180\u00b0;0,04\n4;-90\u00b0;0,04\n", SQUARE),
        ("r_cm phi_rad z_cm\n4 0 0\n4 1.5707963 0\n4 3.1415927 0\n4 4.712389 0\n", SQUARE),
    ],
    ids=range(13),
)
def test_further_ordinary_tables(load, content, expected):
    np.testing.assert_allclose(load(content), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("x,y,z\n0.1,0,0\n#REF!,0.1,0\n0,0.1,0\n", "line 3: x is '#REF!'"),
        ("0.1;0;0\n0,2;0;0\n#DIV/0!;#DIV/0!;0\n", "#DIV/0!"),
        ("#N/A,0.1,0\n0.1,0,0\n0,0.1,0\n", "#N/A"),
        ("r,angle\n0.04,0\n0.04,2.1\n0.04,4.2\n", "degrees or in radians"),
        ("r,azimuth,elevation\n0.04,0,10\n0.04,90,-10\n", "spherical"),
        ("x,y,z\n" + "0,0,0\n" * 4, "Ambisonics"),
    ],
)
def test_further_tables_that_are_refused_with_their_cause(load, content, cause):
    with pytest.raises(InputError, match=cause):
        load(content)


def test_numbers_take_a_unit_and_millimetres_without_one_draw_a_warning(caplog):
    millimetres = 500 * np.array(SQUARE)
    np.testing.assert_allclose(MicArray(millimetres, units="mm").positions, millimetres / 1000)
    Engine(MicArray(millimetres, units="m"), 8000, backend="numpy")
    assert not caplog.messages
    assert np.array_equal(MicArray(millimetres).positions, millimetres) and "units='mm'" in caplog.text
