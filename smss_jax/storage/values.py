"""Labels, data and priors as JSON that refers to arrays. Reading makes only these types."""

import contextlib
import dataclasses
import datetime
import inspect
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.distributions import constraints, transforms

from smss_jax._jax import as_float
from smss_jax.model.priors.improper import Flat, Fractional
from smss_jax.model.priors.shrinkage import DoubleGamma, Horseshoe, Lasso, TripleGamma
from smss_jax.model.priors.spike_slab import SpikeSlab
from smss_jax.storage.netcdf import Reader, Writer

_PRIORS = {
    each.__name__: each
    for each in (Flat, Fractional, SpikeSlab, DoubleGamma, Horseshoe, Lasso, TripleGamma)
}
_NUMPYRO = {
    name: each
    for module, base in ((dist, dist.Distribution), (transforms, transforms.Transform))
    for name, each in vars(module).items()
    if isinstance(each, type) and issubclass(each, base)
}
_DOMAINS = ("real", "positive", "unit_interval")
_ATTRIBUTES = {"base_distribution": "base_dist"}
_COLLECTIONS: dict[str, Any] = {"tuple": tuple, "set": set, "frozenset": frozenset, "range": list}


class Unsupported(TypeError):
    """A value that the format has no place for."""


def _column(file: Writer, column: pd.Series | pd.Index) -> Any:
    """Encode the values of a Series or of a flat index."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes, categories = encode(file, column.array.codes), encode(file, dtype.categories)
        return {"codes": codes, "categories": categories, "ordered": column.array.ordered}
    if isinstance(dtype, pd.PeriodDtype):
        return {"ordinals": encode(file, column.array.asi8), "dtype": str(dtype)}
    if isinstance(dtype, pd.DatetimeTZDtype):
        utc = column.array.tz_convert(None).to_numpy()
        return {"utc": encode(file, utc), "zone": _zone(column.array)}
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"array": encode(file, column.to_numpy())}
    return {"items": encode(file, column.tolist()), "dtype": str(dtype)}


def _zone(stamps: Any) -> str | float:
    """Return the name of a time zone, or its fixed offset in seconds."""
    name = getattr(stamps.tz, "key", None) or getattr(stamps.tz, "zone", None)
    if name is None and (offset := stamps.tz.utcoffset(None)) is not None:
        return offset.total_seconds()
    return name or "dateutil/" + stamps.tz._filename.rpartition("zoneinfo/")[2]


def _read_column(file: Reader, saved: dict) -> Any:
    """Decode the values that `_column` encoded."""
    own = {key: decode(file, value) for key, value in saved.items()}
    if "codes" in own:
        return pd.Categorical.from_codes(own["codes"], own["categories"], own["ordered"])
    if "ordinals" in own:
        return pd.arrays.PeriodArray(own["ordinals"], dtype=pd.api.types.pandas_dtype(own["dtype"]))
    if "utc" in own:
        if not isinstance(zone := own["zone"], str):
            zone = datetime.timezone(datetime.timedelta(seconds=zone))
        return pd.DatetimeIndex(own["utc"], tz="UTC").tz_convert(zone).array
    return own["array"] if "array" in own else pd.Series(own["items"], dtype=own["dtype"])


def _offset(file: Writer, freq: pd.DateOffset) -> dict[str, Any] | None:
    """Encode the class and arguments of an index's `freq`, or return None if that cannot be."""
    if getattr(pd.offsets, type(freq).__name__, None) is not type(freq):
        return None
    arguments = {"n": freq.n, "normalize": freq.normalize, **freq.kwds}
    if calendar := arguments.pop("calendar", None):
        arguments |= {"weekmask": calendar.weekmask.tolist(), "holidays": calendar.holidays}
    for name in {"start", "end"} & set(arguments):
        arguments[name] = [time.strftime("%H:%M") for time in arguments[name]]
    try:
        return {"name": type(freq).__name__, "arguments": encode(file, arguments)}
    except Unsupported:
        return None


def _read_offset(file: Reader, saved: dict) -> pd.DateOffset:
    """Decode the `freq` that `_offset` encoded, making no class but pandas' offsets."""
    kind, arguments = getattr(pd.offsets, saved["name"], None), decode(file, saved["arguments"])
    if not (isinstance(kind, type) and issubclass(kind, pd.offsets.BaseOffset)):
        raise KeyError(saved["name"])
    if "holidays" in arguments:
        arguments["holidays"] = list(arguments["holidays"])
    return kind(**arguments)


def _index(file: Writer, index: pd.Index) -> dict[str, Any]:
    """Encode an index with its names, its levels and any `freq`."""
    found: dict[str, Any] = {"type": "index", "names": encode(file, list(index.names))}
    if isinstance(index, pd.RangeIndex):
        return found | {"range": [index.start, index.stop, index.step]}
    found["levels"] = [_column(file, index.get_level_values(i)) for i in range(index.nlevels)]
    if isinstance(index, pd.DatetimeIndex) and index.freq is not None:
        found["offset"] = _offset(file, index.freq)
    return found


def _read_index(file: Reader, saved: dict) -> pd.Index:
    """Decode the index that `_index` encoded."""
    names = decode(file, saved["names"])
    if "range" in saved:
        return pd.RangeIndex(*saved["range"], name=names[0])
    levels = [_read_column(file, each) for each in saved["levels"]]
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    index = pd.Index(levels[0], dtype=levels[0].dtype, tupleize_cols=False).rename(names[0])
    # Version 1 has a `freq` as text, in which a custom business calendar does not survive.
    if freq := _read_offset(file, saved["offset"]) if saved.get("offset") else saved.get("freq"):
        with contextlib.suppress(ValueError):
            return pd.DatetimeIndex(index, freq=freq)
    return index


def _parameters(value: Any) -> dict[str, Any]:
    """Return the arguments that make a prior or a transform again, or raise `Unsupported`."""
    if _PRIORS.get(type(value).__name__) is type(value):
        return {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
    signature = inspect.signature(type(value).__init__).parameters
    names = [k for k in signature if k not in ("self", "validate_args", "args", "kwargs")]
    known = _NUMPYRO.get(type(value).__name__) is type(value)
    if not (known and all(hasattr(value, _ATTRIBUTES.get(k, k)) for k in names)):
        raise Unsupported(f"a {type(value).__name__} cannot be saved")
    return {name: getattr(value, _ATTRIBUTES.get(name, name)) for name in names}


def encode(file: Writer, value: Any) -> Any:
    """Return a value as JSON, and store its arrays in `file`.

    Plain JSON stands for itself, and anything else is an object with a `type`.
    """
    if isinstance(value, np.generic) and value.dtype.kind not in "Mm":
        value = value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"type": "float", "text": repr(value)}
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, list):
        return [encode(file, each) for each in value]
    if _COLLECTIONS.get(type(value).__name__) is type(value) or isinstance(value, range):
        items = sorted(value, key=repr) if isinstance(value, set | frozenset) else list(value)
        return {"type": type(value).__name__, "items": encode(file, items)}
    if isinstance(value, Mapping):
        return {"type": "dict", "items": encode(file, [list(pair) for pair in value.items()])}
    if isinstance(value, np.ndarray | jax.Array):
        array = as_float(value) if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
        if array.dtype.kind not in "biufMm":
            cells = encode(file, array.ravel().tolist())
            return {"type": "objects", "items": cells, "shape": array.shape}
        return {"type": "jax" if isinstance(value, jax.Array) else "array", **file.array(array)}
    if isinstance(value, pd.Index):
        return _index(file, value)
    if isinstance(value, pd.Series):
        labels = {"index": _index(file, value.index), "name": encode(file, value.name)}
        return {"type": "series", "values": _column(file, value), **labels}
    if isinstance(value, pd.DataFrame):
        labels = {"index": _index(file, value.index), "columns": _index(file, value.columns)}
        columns = [_column(file, each) for _, each in value.items()]
        return {"type": "frame", "values": columns, **labels}
    if isinstance(value, pd.Categorical):
        return {"type": "categorical", "values": _column(file, pd.Series(value))}
    if isinstance(value, pd.Period | datetime.datetime | datetime.timedelta | np.generic):
        return {"type": "time", "values": _column(file, pd.Index([value]))}
    if isinstance(value, datetime.date):
        return {"type": "date", "text": value.isoformat()}
    for name in _DOMAINS:
        if value is getattr(constraints, name):
            return {"type": "domain", "name": name}
    parameters = encode(file, _parameters(value))
    return {"type": "prior", "name": type(value).__name__, "parameters": parameters}


def decode(file: Reader, saved: Any) -> Any:
    """Return the value that `encode` turned into `saved`."""
    if isinstance(saved, list):
        return [decode(file, each) for each in saved]
    if not isinstance(saved, dict):
        return saved
    match saved["type"]:
        case "float":
            return float(saved["text"])
        case "dict":
            return dict(decode(file, saved["items"]))
        case "objects":
            items = pd.Series(decode(file, saved["items"]), dtype=object)
            return items.to_numpy().reshape(saved["shape"])
        case "array":
            return file.array(saved)
        case "jax":
            return jax.numpy.asarray(file.array(saved))
        case "index":
            return _read_index(file, saved)
        case "series" | "frame":
            one = saved["type"] == "series"
            each = [_read_column(file, x) for x in ([saved["values"]] if one else saved["values"])]
            index = _read_index(file, saved["index"])
            frame = pd.DataFrame(dict(enumerate(each)), pd.RangeIndex(len(index))).set_axis(index)
            if one:
                return frame[0].rename(decode(file, saved["name"]))
            return frame.set_axis(_read_index(file, saved["columns"]), axis=1)
        case "categorical":
            return _read_column(file, saved["values"])
        case "time":
            return pd.Index(_read_column(file, saved["values"]))[0]
        case "date":
            return datetime.date.fromisoformat(saved["text"])
        case "domain":
            return {name: getattr(constraints, name) for name in _DOMAINS}[saved["name"]]
        case "prior":
            with numpyro.validation_enabled(False):
                return (_NUMPYRO | _PRIORS)[saved["name"]](**decode(file, saved["parameters"]))
    return _COLLECTIONS[saved["type"]](decode(file, saved["items"]))
