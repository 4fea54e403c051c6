"""Formats of other programs. Naming them keeps them from passing for damaged edge lists."""

import codecs
import re

from scv_torch.datasets.files import text

BY_NETWORKX = "load it with networkx.{} and save it with networkx.write_graphml"
_BY_PANDAS = "load it with pandas.{} and save it as CSV"
_AS_EDGES = "save it as an edge list"
_MARKUP = {
    rb"\s*(?:(?:#|Creator|Version)[^\r\n]*[\r\n]\s*)*graph\s*\[": "GML",
    rb"(?s)\s*(?:<.*)?<(?:\w+:)?graphml[\s>]": "GraphML",
    rb"(?s)\s*(?:<.*)?<gexf[\s>]": "GEXF",
}
_FORMATS = {
    rb"(?i)\s*(?:%.*\n\s*)*\*(?:vertices|network)\s": ("Pajek", BY_NETWORKX.format("read_pajek")),
    rb"(?i)\s*<(?:\?xml|!doctype|html|graph)\b": ("XML or HTML", _AS_EDGES),
    rb"\s*(?:strict\s+)?(?:di)?graph(?:\s+(?:\w+|\".*\"))?\s*\{": ("Graphviz DOT", _AS_EDGES),
    rb"\s*(?:\{\s*\"|\[\s*[{\[])": ("JSON", _AS_EDGES),
    rb">>(?:graph|sparse)6<<": ("graph6 or sparse6", _AS_EDGES),
    rb"PAR1\x15": ("Parquet", _BY_PANDAS.format("read_parquet")),
    rb"ARROW1\0": ("Feather", _BY_PANDAS.format("read_feather")),
    rb"\x89HDF": ("HDF5", _AS_EDGES),
    rb"MATLAB \d\.\d MAT-file": ("MATLAB", "save its matrix with scipy.sparse.save_npz"),
    rb"\x80[\x02-\x05]": ("pickle", _AS_EDGES),
    rb"(?s).{257}ustar[ \0]": ("tar", "unpack it, and name the file of edges"),
}
_METIS_HEADER = re.compile(
    rb"(?:%.*\n)*[ \t]*(\d{1,10})[ \t]+(\d{1,12})((?:[ \t]+\d+){0,2})[ \t]*\n"
)


def markup_kind(content: bytes) -> str | None:
    """The name of the format, if it is one that NetworkX reads for us."""
    top = text.narrow(content[:65536], errors="ignore").removeprefix(codecs.BOM_UTF8)
    return next((name for start, name in _MARKUP.items() if re.match(start, top)), None)


def refuse_by_start(content: bytes) -> None:
    for start, (name, advice) in _FORMATS.items():
        if re.match(start, content[:4096]):
            raise ValueError(f"this is a {name} file, which is not read; {advice}")


def refuse_metis(content: bytes) -> None:
    """METIS has a line of counts, then a line for each node with its neighbours, counted from 1."""
    if not (header := _METIS_HEADER.match(content)):
        return
    nodes, edges = int(header[1]), int(header[2])
    code, constraints = [*header[3].split(), b"", b""][:2]
    if not edges or not re.fullmatch(rb"[01]{0,3}", code) or len(content) < 4 * edges:
        return
    sized, node_weights, edge_weights = map(int, code.decode().zfill(3))
    skipped = sized + node_weights * int(constraints[:9] or 1)
    # Rule out a long edge list cheaply: its lines are of one width, which does not fit the counts.
    top = content[:4096].split(b"\n")[:-1]
    widths = {len(line.split()) for line in top if not line.startswith(b"%")}
    if len(widths) == 1 and nodes * (min(widths) - skipped) != 2 * edges * (1 + edge_weights):
        return
    body = content[header.end() :]
    if not body.rstrip().count(b"\n") < nodes + body.count(b"%") <= len(body):
        return
    rows = [line for line in body.split(b"\n") if not line.startswith(b"%")]
    lists = [row.split()[skipped :: 1 + edge_weights] for row in rows[:nodes]]
    if sum(map(len, lists)) != 2 * edges:
        return
    pairs = {(b"%d" % node, other) for node, others in enumerate(lists, 1) for other in others}
    if all((b, a) in pairs for a, b in pairs):
        raise ValueError(
            "this is a METIS file, which is not read; save it as an edge list, or pass "
            "columns=(0, 1) if it is one"
        )
