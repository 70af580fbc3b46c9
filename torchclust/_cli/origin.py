"""What a result was made from. It is kept inside fit.npz, so that the two cannot be parted."""

from __future__ import annotations

import hashlib
import json
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torchclust._cli.reading import Session
from torchclust._utils.files import atomically
from torchclust.data._digest import digest
from torchclust.data._recording import Recording

if TYPE_CHECKING:
    from torchclust.base import Estimator

_ENTRY = "made_from"
# The options of reading count through the data that they give, so that an input may be moved or renamed.
_DECIDING = "model seed options labels held_out stability to_phy to_nwb reactivation before compare window angles"


class Origin(NamedTuple):
    input: str
    data: str  # a hash of the values, the units, the events and the behaviour
    arguments: dict[str, Any]

    @classmethod
    def of(cls, arguments: dict[str, Any], session: Session) -> Origin:
        data = session.data
        units = {"": data.unit_ids, **data.metadata} if isinstance(data, Recording) else {"": data.times}
        beside = [*units.items(), session.events, session.conditions, *(session.behaviour or {}).items()]
        text = json.dumps([digest(data), beside], default=np.ndarray.tolist)
        chosen = {name: arguments[name] for name in _DECIDING.split() if arguments[name]}
        limits = {name: value for name, value in arguments["trainer"].items() if name.startswith(("max_", "min_"))}
        plain = json.loads(json.dumps(chosen | ({"trainer": limits} if limits else {}), default=str))
        return cls(
            str(Path(arguments["input"]).expanduser().resolve()), hashlib.sha256(text.encode()).hexdigest(), plain
        )

    def difference(self, other: Origin) -> str | None:
        """How this one was made otherwise, if it was."""
        names = sorted(
            name for name in self.arguments | other.arguments if self.arguments.get(name) != other.arguments.get(name)
        )
        if self.data != other.data:
            return f"from other data ({self.input}, as it was read then)"
        return f"with another --{names[0].replace('_', '-')}" if names else None


def save(fit: Estimator, path: Path, origin: Origin | None) -> None:
    with atomically(path) as temporary:
        fit.save(temporary)
        if origin is not None:
            with zipfile.ZipFile(temporary, "a") as archive, archive.open(f"{_ENTRY}.npy", "w") as entry:
                np.save(entry, np.frombuffer(json.dumps(origin._asdict()).encode(), np.uint8))


def stored(path: Path) -> Origin | None:
    """None for a fit that an earlier release or a script has saved, and for a damaged one."""
    try:
        with path.open("rb") as file, np.load(file) as archive:
            return Origin(**json.loads(archive[_ENTRY].tobytes()))
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile):
        return None


def difference_of(fit: Estimator, wanted: Estimator, session: Session) -> str | None:
    """As far as a fit itself tells, where it has no ``Origin``."""
    from torchclust.base._fingerprint import plain_options
    from torchclust.base._views import FitView

    view = FitView(fit)
    is_other = isinstance(session.data, Recording) and not np.array_equal(fit.unit_ids_, session.data.unit_ids)
    if is_other or view.result.source.digest not in ("", digest(session.data)):
        return "from other data"
    options = plain_options(wanted)
    is_same = type(fit) is type(wanted) and all(options.get(name, old) == old for name, old in view.options.items())
    return None if is_same else "with another model or other options"
