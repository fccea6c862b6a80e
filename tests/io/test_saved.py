import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdist as jd
from jaxdist import limits
from jaxdist.io.saved import archive
from tests.helpers import DATA, run_python
from tests.own_models import BLANKS

SAMPLES = sorted(DATA.glob("format*/*.npz"))


def test_every_format_version_has_samples():
    versions = {path.parent.name for path in SAMPLES}
    assert versions == {f"format{number + 1}" for number in range(archive.FORMAT_VERSION)}


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_files_of_every_release_open_and_save_again(path, tmp_path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    net = jd.load(path)
    is_network = path.stem.startswith("network")
    item = net if is_network else jd.load_model(path)
    jd.save(item, tmp_path / "again")
    again = jd.load_model(tmp_path / "again") if not is_network else None
    if is_network:
        np.testing.assert_allclose(jd.solve(net).vm, expected, atol=1e-8)
        (tmp_path / "again").rename(tmp_path / "again.npz")
        assert eqx.tree_equal(jd.load(tmp_path / "again.npz"), net)
        return
    for model in (item, again):
        assert type(model).__name__ == path.stem.partition("-")[0]
        predict = model.bounds if isinstance(model, jd.Calibrated) else model.vm
        np.testing.assert_allclose(predict(net.p, net.q), expected, atol=1e-8)


def test_the_training_range_is_saved_from_version_2_on():
    old, new = (jd.load_model(DATA / f"format{n}" / "Calibrated.npz") for n in (1, 2))
    assert new.in_training_range(new.net.p, new.net.q) and not new.in_training_range(
        2 * new.net.p, None
    )
    with pytest.raises(jd.JaxdistError, match="format version 1"):
        old.in_training_range(old.net.p, old.net.q)


def test_multiphase_networks_open_without_opendss():
    run_python(
        """
        import sys, jax, jaxdist as jd
        sys.modules["dss"] = None
        jax.config.update("jax_enable_x64", True)
        assert jd.load(sys.argv[1]).with_taps({"reg1": 1.05}).taps["reg1"] == 1.05
        """,
        DATA / "format1" / "network-multiphase.npz",
    )


class Own(jd.Model):
    inner: jd.OptimizedLinDistFlow
    weights: dict[str, jax.Array]

    def __call__(self, p, q):
        return self.inner(p, q) * self.weights["gain"]


@pytest.mark.quick
def test_a_users_own_model(tmp_path):
    net = jd.random_feeder(5)
    blank = Own(net, jd.OptimizedLinDistFlow(net), {"gain": jnp.ones(5)})
    model = eqx.tree_at(lambda m: (m.inner.gamma, m.weights["gain"]), blank, (net.p, net.q + 1))
    jd.save(model, tmp_path / "own.npz")
    assert eqx.tree_equal(jd.load_model(tmp_path / "own.npz", like=blank), model)
    with pytest.raises(jd.JaxdistError, match="like=Own"):
        jd.load_model(tmp_path / "own.npz")
    with pytest.raises(jd.JaxdistError, match="weights.gain"):
        jd.load_model(tmp_path / "own.npz", like=Own(net, blank.inner, {"gain": jnp.ones(2)}))


@pytest.mark.parametrize("name", BLANKS)
@pytest.mark.quick
def test_users_own_models_from_version_1_open(name):
    path = DATA / "own_models" / f"{name}.npz"
    net = jd.load(path)
    model = jd.load_model(path, like=BLANKS[name](net))
    expected = json.loads((path.parent / "expected.json").read_text())[name]
    np.testing.assert_allclose(model.vm(net.p, net.q), expected, atol=1e-10)


@pytest.mark.quick
def test_damaged_foreign_and_newer_files(tmp_path, monkeypatch):
    path, whole = tmp_path / "model.npz", (DATA / "format1" / "LinDistFlow.npz").read_bytes()
    for contents in (b"", b"text", whole[: len(whole) // 2], whole[:300] + bytes(50) + whole[350:]):
        path.write_bytes(contents)
        with pytest.raises(jd.JaxdistError, match="model.npz: .*cut short"):
            jd.load_model(path)
    np.savez(path, header=np.array([{"pickled": 1}]))
    with pytest.raises(jd.JaxdistError, match="not a file that jaxdist saved"):
        jd.load_model(path)
    with pytest.raises(jd.JaxdistError, match="holds a network"):
        jd.load_model(DATA / "format1" / "network-radial.npz")
    path.unlink()
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT_VERSION", 99)
        jd.save(jd.random_feeder(3), path)
    with pytest.raises(jd.JaxdistError, match="version 99.*Upgrade"):
        jd.load(path)
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 100)
    with pytest.raises(jd.JaxdistError, match="unpacks to"):
        jd.load(path)


def test_an_interrupted_write_leaves_the_old_file(tmp_path, monkeypatch):
    def interrupted(file, **_):
        file.write(b"half")
        raise KeyboardInterrupt

    path = tmp_path / "net.npz"
    jd.save(jd.random_feeder(3), path)
    monkeypatch.setattr(np, "savez_compressed", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jd.save(jd.random_feeder(4), path)
    assert len(jd.load(path).nodes) == 3 and list(tmp_path.iterdir()) == [path]
    with pytest.raises(jd.JaxdistError, match="Cannot write"):
        jd.save(jd.random_feeder(3), tmp_path / "missing" / "net.npz")


class Neural(jd.Model):
    mlp: eqx.nn.MLP
    key: jax.Array

    def __init__(self, net, seed, activation=jax.nn.relu):
        self.net, self.key = net, jax.random.key(seed)
        self.mlp = eqx.nn.MLP(33, 33, 4, 1, activation, key=self.key)

    def __call__(self, p, q):
        return 1 + self.mlp(p) + jax.random.normal(self.key)


def test_neural_models_are_saved_and_stacked(feeder, tmp_path):
    net, path = feeder("case33bw"), tmp_path / "neural.npz"
    models = [Neural(net, seed) for seed in (1, 2)]
    expected = [model(net.p, net.q) for model in models]
    jd.save(models[0], path)
    np.testing.assert_array_equal(jd.load_model(path, like=models[1])(net.p, net.q), expected[0])
    with pytest.raises(jd.JaxdistError, match="another function at mlp.activation"):
        jd.load_model(path, like=Neural(net, 1, jax.nn.gelu))
    found = eqx.filter_vmap(lambda model: model(net.p, net.q))(jd.stack(models))
    np.testing.assert_allclose(found, expected)
    with pytest.raises(jd.JaxdistError, match="the same .mlp.activation"):
        jd.stack([models[0], Neural(net, 1, jax.nn.gelu)])


@pytest.mark.parametrize("name", ["network/p", "network/data/r", "model/gamma", "bands/lower"])
def test_a_file_with_nan_is_refused(name, tmp_path):
    arrays = dict(np.load(DATA / "format4" / "Calibrated.npz"))
    arrays[name][1] = np.nan
    np.savez(tmp_path / "model.npz", **arrays)
    with pytest.raises(jd.JaxdistError, match=f"model.npz: it holds NaN in {name}"):
        jd.load_model(tmp_path / "model.npz")


def test_a_network_that_is_sent_to_a_worker_without_float64_solves_there(feeder):
    """`multiprocessing` copies it this way."""
    net = feeder("ieee123")
    rebuild, arguments = net.grid.data.__reduce_ex__(4)
    with jax.enable_x64(False):
        narrow = jax.tree.map(lambda x: jax.device_put(np.asarray(x)), net)
        sent = eqx.tree_at(lambda n: n.grid.data, narrow, rebuild(*arguments))
        vm = np.asarray(jd.solve(sent).vm)
    np.testing.assert_allclose(vm, jd.solve(net).vm, atol=1e-5)
