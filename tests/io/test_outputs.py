import io
import json
import zipfile

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from scipy.io import savemat

import jaxdist as jd
from jaxdist.cli.common import save_figure
from jaxdist.io.files import replacing
from tests.helpers import DATA

WRITERS = ["saved.npz", "model.csv", "model.json", "model.mat", "series.csv"]
WRITERS += ["plot.png", "plot.pdf", "plot.svg"]


@pytest.fixture(scope="module")
def write(feeder):
    """Each writer, by the name of a file that it might write."""
    net = feeder("case33bw")
    model = jd.LinDistFlow(net)
    series = jd.solve_profiles(net, jd.read_profiles(io.StringIO("time,all\na,9\nb,1\n"), net))
    by_stem = {
        "saved": lambda path: jd.save(net, path),
        "model": lambda path: jd.export(model, path),
        "series": series.to_csv,
        "plot": lambda path: save_figure(Figure((1, 1)), path),
    }
    return lambda name, path: by_stem[name.partition(".")[0]](path)


def written_by(function):
    function(file := io.BytesIO())
    return file.getvalue()


def workbook(file):
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")


@pytest.fixture(scope="module")
def users_files():
    plot = written_by(lambda file: Figure().savefig(file, format="pdf"))
    return [
        (DATA / "street.dss").read_bytes(),
        (DATA / "small_case.m").read_bytes(),
        json.dumps({"_module": "pandapower.auxiliary", "format": "jaxdist-export"}).encode(),
        b"time,all\n12:00,0.50000000\n",
        b"time,18 kW,18 kvar\n12:00,90.00000000,40.00000000\n",
        b"time,1,2,3\n11:00,,,\n12:00,0.5,0.6,0.7\n",
        b"time,1,2,3\n",
        b"node,vm_pu,va_deg\n1,1.0,0.0\n",
        b"site,kw\n18,500\n",
        "Счётчик;кВт\n".encode("utf-16"),
        b"\n",
        written_by(lambda file: np.savez(file, header=np.frombuffer(b'{"format": 1}', np.uint8))),
        written_by(lambda file: np.savez_compressed(file, vm=np.ones(3))),
        written_by(workbook),
        written_by(lambda file: savemat(file, {"format": "mine", "mpc": np.eye(3)})),
        written_by(lambda file: Image.new("RGB", (2, 2)).save(file, "png")),
        b"%PDF-1.5\n%\xd0\xd4\xc5\xd8\n" + plot,  # a report with a figure in it
        b'<?xml version="1.0"?>\n<svg xmlns="http://www.w3.org/2000/svg"/>',
    ]


@pytest.mark.quick
@pytest.mark.parametrize("name", WRITERS)
def test_a_users_file_is_never_replaced(name, write, users_files, tmp_path):
    path = tmp_path / name
    for contents in users_files:
        path.write_bytes(contents)
        with pytest.raises(jd.JaxdistError, match=f"Cannot write .*{name}: that file exists"):
            write(name, path)
        assert path.read_bytes() == contents and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", WRITERS)
def test_only_an_empty_file_or_an_output_of_the_same_format_is_replaced(name, write, tmp_path):
    path = tmp_path / name
    path.touch()
    write(name, path)
    for other in WRITERS:
        (moved := tmp_path / f"earlier {other}").write_bytes(contents := path.read_bytes())
        if moved.suffix == path.suffix:
            before = moved.stat().st_ino
            write(other, moved)
            assert moved.stat().st_ino != before
        else:
            with pytest.raises(jd.JaxdistError, match="that file exists"):
                write(other, moved)
            assert moved.read_bytes() == contents


def test_a_script_is_kept_under_any_of_its_names(feeder, tmp_path):
    (script := tmp_path / "mine.dss").write_bytes(b"Clear\n")
    (tmp_path / "soft.npz").symlink_to(script)
    (tmp_path / "hard.npz").hardlink_to(script)
    for name in ("mine.dss", "soft.npz", "hard.npz", "missing/../mine.dss"):
        with pytest.raises(jd.JaxdistError, match="that file exists"):
            jd.save(feeder("case33bw"), tmp_path / name)
    assert script.read_bytes() == b"Clear\n"


def test_saved_files_of_any_version_and_name_are_replaced(feeder, tmp_path):
    samples, path = sorted(DATA.glob("format*/*.npz")), tmp_path / "no suffix"
    assert len(samples) > 6
    for sample in samples:
        path.write_bytes(sample.read_bytes())
        jd.save(feeder("case33bw"), path)
        assert path.read_bytes() != sample.read_bytes()


def test_a_series_whose_steps_all_failed_is_replaced(write, feeder, tmp_path):
    net, path = feeder("case33bw"), tmp_path / "v.csv"
    jd.solve_profiles(net, jd.read_profiles(io.StringIO("time,all\na,9\nb,9\n"), net)).to_csv(path)
    assert "1.0" not in path.read_text()
    write("series.csv", path)
    assert "1.0" in path.read_text()


def test_a_file_that_appears_during_the_write_is_kept(tmp_path):
    path = tmp_path / "v.csv"
    with pytest.raises(jd.JaxdistError, match="that file exists"), replacing(path):
        path.write_bytes(b"mine")
    assert path.read_bytes() == b"mine" and list(tmp_path.iterdir()) == [path]
