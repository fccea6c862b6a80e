"""pandapower's JSON and Excel files. They are checked before pandapower builds any object."""

import io
import json
import os
import re
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from jaxdist import limits
from jaxdist.errors import JaxdistError, UnsupportedError, import_extra
from jaxdist.io.files import read_bytes, read_text
from jaxdist.io.pandapower.reader import PURPOSE, from_pandapower
from jaxdist.network.network import Network

if TYPE_CHECKING:
    import pandas

_TRUSTED_MODULES = ("pandapower", "pandas", "numpy")
_PLAIN_TYPES = ("tuple", "set", "frozenset", "complex")
_MAY_NAME_A_MODULE = re.compile(r"_module|\\u00[5-7]")  # JSON may spell a letter as an escape
_SAVE_AGAIN = "Save the net again with pandapower.to_json."


def read_pandapower_json(
    path: Path, reactive_limits: bool | None = None, keep_unsupplied: bool = False
) -> Network:
    """The balanced network in a file that `pandapower.to_json` wrote."""
    text = read_text(path)
    try:
        document = json.loads(text)
        if not isinstance(document, dict) or not (
            document.get("_class") == "pandapowerNet" or "bus" in document
        ):
            raise JaxdistError(f"it is JSON, but not a pandapower network. {_SAVE_AGAIN}")
        _check_classes(document, "it", "from_json")
    except (ValueError, RecursionError) as error:
        raise JaxdistError(f"it is not valid JSON ({error}). {_SAVE_AGAIN}") from error
    pandapower = import_extra("pandapower", PURPOSE)
    try:
        net = pandapower.from_json_string(text, convert=True)
    except Exception as error:  # pandapower raises many kinds for a damaged file
        raise JaxdistError(f"pandapower cannot read it ({error!r}). {_SAVE_AGAIN}") from error
    return from_pandapower(net, path.stem, reactive_limits, keep_unsupplied)


def read_pandapower_excel(
    path: Path, reactive_limits: bool | None = None, keep_unsupplied: bool = False
) -> Network:
    """The balanced network in a workbook that `pandapower.to_excel` wrote."""
    pandapower = import_extra("pandapower", PURPOSE)
    sheets = _read_sheets(path)
    for needed in ("bus", "parameters"):  # without the latter, pandapower would assume 50 Hz
        if needed not in sheets:
            raise JaxdistError(
                f"it has no sheet {needed!r}, so it is not a pandapower network. "
                "Save the net with pandapower.to_excel."
            )
    for name, sheet in sheets.items():
        _check_cells(name, sheet)
        sheets[name] = sheet[sheet.index.notna() | sheet.notna().any(axis=1)]  # no empty rows
    _check_columns(sheets)
    try:
        if "parameter" in sheets["parameters"]:  # the layout before pandapower 2
            net = pandapower.from_excel(str(path))
        else:
            net = pandapower.io_utils.from_dict_of_dfs(sheets)
            pandapower.convert_format(net)
    except Exception as error:  # pandapower raises many kinds for a damaged file
        raise JaxdistError(f"pandapower cannot read it ({error!r}). {_SAVE_AGAIN}") from error
    return from_pandapower(net, path.stem, reactive_limits, keep_unsupplied)


def refuse_pickle(path: Path) -> NoReturn:
    raise UnsupportedError(
        f"{path}: a pickle can run any code when it is opened, so jaxdist does not open it. If you "
        f"trust it, convert it: pandapower.to_json(pandapower.from_pickle({str(path)!r}), "
        f"{str(path.with_suffix('.json'))!r})"
    )


def _read_sheets(path: Path) -> dict[str, "pandas.DataFrame"]:
    import pandas

    raw = io.BytesIO(read_bytes(path))
    try:
        size = sum(member.file_size for member in zipfile.ZipFile(raw).infolist())
        if size <= limits.FILE_BYTES:
            return dict(pandas.read_excel(raw, sheet_name=None, index_col=0, engine="openpyxl"))
    except ImportError as error:
        raise JaxdistError("reading Excel needs openpyxl. Run: pip install openpyxl") from error
    except Exception as error:  # openpyxl raises many kinds for a damaged file
        raise JaxdistError(f"it is not a readable workbook ({error}). {_SAVE_AGAIN}") from error
    raise JaxdistError(
        f"it unpacks to {size:,} bytes; the limit is {limits.FILE_BYTES:,}. "
        "Save the net without its profiles and results."
    )


def _check_columns(sheets: dict[str, "pandas.DataFrame"]) -> None:
    """Name the place of what editing by hand breaks, by the workbook's own list of columns."""
    import pandas

    listed = sheets.get("dtypes", pandas.DataFrame())
    for name, column, dtype in listed.reindex(columns=["element", "column", "dtype"]).to_numpy():
        if name not in sheets:
            continue
        if column == "in_service" and column not in sheets[name]:
            raise JaxdistError(
                f"sheet {name} has no column {column}. Keep pandapower's column names in row 1."
            )
        if column in sheets[name] and str(dtype).startswith("float"):
            cells = sheets[name][column].dropna()
            if len(wrong := cells[pandas.to_numeric(cells, errors="coerce").isna()]):
                raise JaxdistError(
                    f"sheet {name}, column {column}, index {wrong.index[0]} holds the text "
                    f"{wrong.iloc[0]!r}. Enter it as a number."
                )


def _check_cells(name: str, sheet: "pandas.DataFrame") -> None:
    for column, cells in sheet.select_dtypes(exclude=["number", "bool"]).items():
        for index, cell in cells.items():
            place = f"sheet {name}, column {column}, index {index}"
            try:
                _check_classes(cell, place, "from_excel")
            except (ValueError, RecursionError) as error:
                raise JaxdistError(f"{place} is not valid JSON ({error}). {_SAVE_AGAIN}") from error


def _check_classes(value: object, place: str, opener: str) -> None:
    """pandapower imports the modules that a file names, so only its own may be named."""
    if isinstance(value, str) and value.lstrip()[:1] in "{[" and _MAY_NAME_A_MODULE.search(value):
        value = json.loads(value)
    if isinstance(value, dict):
        module, name = str(value.get("_module", "numpy")), value.get("_class")
        plain = module == "builtins" and name in _PLAIN_TYPES
        foreign = ""
        if not plain and module.partition(".")[0] not in _TRUSTED_MODULES:
            foreign = f"the Python class {module}.{name}"
        elif name == "DataFrame" and os.path.isabs(str(value.get("_object"))):
            foreign = f"another file, {value['_object']}"  # whose classes nobody would check
        if foreign:
            raise UnsupportedError(
                f"{place} names {foreign}. If you trust the file, open it with "
                f"pandapower.{opener} and pass the net to jd.load."
            )
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _check_classes(item, place, opener)
