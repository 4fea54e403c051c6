import gzip
import threading
import urllib.error
import urllib.request

import pytest
from torch_geometric.data import Data

from scv_torch.datasets import catalog, load, sources, stand_in


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    def refuse(*args, **kwargs):
        raise urllib.error.URLError("no network")

    monkeypatch.setattr(urllib.request, "urlopen", refuse)


@pytest.mark.parametrize("name", ["cora", "CiteSeer", "photo", "computers", "ogbl-ddi"])
def test_real_graphs_match_the_table(name, data_root):
    if name.startswith("ogb"):
        try:
            sources._import_ogb_offline()
        except ImportError as error:
            pytest.skip(str(error))
    spec, data = catalog.find(name), load(name, data_root, download=False)
    assert (data.num_nodes, data.num_edges) == (spec.nodes, spec.edges)
    assert data.num_features == (spec.features or 0)


def test_a_stand_in_has_the_stated_size():
    data = stand_in("arxiv")
    assert (data.num_nodes, data.num_edges) == (169_343, 2_300_000)


@pytest.mark.parametrize("text", ["0,5\n19716,0\n", "\ufeff0,5\r\n\r\n19716, 0"])
def test_pubmed_can_come_from_an_edge_list(text, tmp_path):
    (tmp_path / "pubmed-edges.csv.gz").write_bytes(gzip.compress(text.encode()))
    data = load("pubmed", tmp_path)
    assert data.edge_index.tolist() == [[0, 19716], [5, 0]]
    assert (data.num_nodes, data.x) == (19_717, None)


@pytest.mark.parametrize(
    "text", ["", "0,19717\n", "-1,0\n", "0,1,2\n", "a,b\n", "0,1\n2\n", "#REF!,1\n0,1\n"]
)
def test_a_bad_edge_list_is_named(text, tmp_path):
    (tmp_path / "pubmed-edges.csv.gz").write_bytes(gzip.compress(text.encode()))
    with pytest.raises(ValueError, match=r"pubmed-edges\.csv\.gz must hold"):
        load("pubmed", tmp_path)


def test_planetoid_is_preferred_however_its_folder_is_spelt(tmp_path):
    (tmp_path / "pubmed-edges.csv.gz").touch()
    (tmp_path / "Pubmed" / "raw").mkdir(parents=True)
    (tmp_path / "Pubmed" / "raw" / "ind.pubmed.test.index").touch()
    assert isinstance(catalog.find("pubmed").source_in(tmp_path), sources.Planetoid)


@pytest.mark.parametrize("name", ["cora", "pubmed", "photo", "ogbl-ddi"])
def test_missing_data_without_a_network_is_an_error_that_leaves_nothing(name, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"is not in .* cannot be reached"):
        load(name, tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_network_that_never_answers_is_given_up_on(monkeypatch, tmp_path):
    release = threading.Event()

    def hang(*args, **kwargs):
        release.wait()
        raise TimeoutError

    monkeypatch.setattr(urllib.request, "urlopen", hang)
    monkeypatch.setattr(catalog, "_NETWORK_TIMEOUT_SECONDS", 0.01)
    with pytest.raises(FileNotFoundError, match="cannot be reached"):
        load("cora", tmp_path)
    release.set()


def test_a_missing_graph_is_fetched_only_if_allowed(monkeypatch, tmp_path):
    fetched = Data(num_nodes=1)
    monkeypatch.setattr(catalog, "_is_reachable", lambda url: True)
    monkeypatch.setattr(sources.Amazon, "read", lambda self, root: fetched)
    assert load("photo", tmp_path) is fetched
    with pytest.raises(FileNotFoundError, match="Photo is not in"):
        load("photo", tmp_path, download=False)


def test_load_offers_a_stand_in_but_never_returns_one(tmp_path):
    with pytest.raises((ValueError, FileNotFoundError), match=r"stand_in\('arxiv'\)"):
        load("arxiv", tmp_path)


def test_wrong_names_list_the_right_ones(tmp_path):
    with pytest.raises(ValueError, match="'kora'; choose from cora"):
        load("kora", tmp_path)
    with pytest.raises(ValueError, match=r"Cora has no stand-in.*arxiv"):
        stand_in("cora")
