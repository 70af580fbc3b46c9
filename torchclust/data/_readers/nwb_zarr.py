"""The tables of an NWB file in Zarr, in the shape that pynwb gives them.

hdmf-zarr is not used, because it stores references as pickles and opens those.
"""

from __future__ import annotations

from pathlib import Path
from types import SimpleNamespace

from torchclust._utils.errors import InputError
from torchclust.data._readers import stores


def is_nwb(folder: Path) -> bool:
    return stores.is_store(folder) and "nwb_version" in stores.attributes(folder)


class Table:
    """A column with an index has its values in ``target``. Columns of references are left out."""

    def __init__(self, node: Path) -> None:
        self._node = node
        self.id = SimpleNamespace(data=stores.array(node / "id"))
        if self.id.data is None:
            raise InputError(f"The table {node} of this Zarr store has no ids. Copy or export the store again.")
        self.colnames = [name for name in stores.attributes(node).get("colnames", ()) if stores.is_plain(node / name)]

    def __getitem__(self, name: str) -> SimpleNamespace:
        column = stores.Lazy(self._node / name)
        if (elements := stores.array(self._node / f"{name}_elements")) is not None:
            return SimpleNamespace(data=column, elements=SimpleNamespace(data=elements))
        index = stores.array(self._node / f"{name}_index")
        return (
            SimpleNamespace(data=column)
            if index is None
            else SimpleNamespace(data=index, target=SimpleNamespace(data=column))
        )


def open_file(folder: Path) -> tuple[SimpleNamespace, dict[str, Table]]:
    """Its electrodes and intervals, and its tables of units by their paths."""
    electrodes = folder / "general" / "extracellular_ephys" / "electrodes"
    places = ("processing/*/*/start_time", "events/*/timestamp", "intervals/*/start_time")
    intervals = {node.parent.name: Table(node.parent) for place in places for node in sorted(folder.glob(place))}
    file = SimpleNamespace(electrodes=Table(electrodes) if electrodes.is_dir() else None, intervals=intervals)
    nodes = [node for pattern in ("units", "processing/*/*") for node in sorted(folder.glob(pattern))]
    units = [node for node in nodes if (node / "spike_times").is_dir()]
    if not units:
        raise InputError(
            f"{folder} is an NWB file in Zarr, and has no units table with spike times. Give one that holds sorted "
            "spikes; for ROI series, export it to HDF5."
        )
    return file, {".".join(node.relative_to(folder).parts[-2:]): Table(node) for node in units}
