"""The options that commands share, and how their text is read."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any

from typer import BadParameter, Option

if TYPE_CHECKING:
    from unspeckle.workflows.options import Source


def _option(*names: str, help: str, metavar: str | None = None) -> Any:
    return Option(*names, metavar=metavar, help=help, show_default=False)


Stack = Annotated[bool, _option("--stack", help="Read co-registered inputs as one time series.")]
Calibrate = Annotated[
    str | None, _option(metavar="sigma0|beta0|gamma0", help="Calibrate a Sentinel-1 SAFE.")
]
RemoveNoise = Annotated[
    bool, _option("--remove-noise", help="Subtract a Sentinel-1 SAFE's thermal noise.")
]
Variables = Annotated[
    list[str] | None, _option("--var", metavar="NAME", help="Take this band only. Repeat for more.")
]
Crop = Annotated[
    tuple[int, int, int, int] | None,
    _option(metavar="ROW COL HEIGHT WIDTH", help="Read this window only, in pixels."),
]
Bbox = Annotated[
    tuple[float, float, float, float] | None,
    _option(metavar="W S E N", help="Read this box only, in degrees."),
]
Nodata = Annotated[
    str, _option(metavar="V|auto|none", help="What marks a missing pixel. Default: auto.")
]

Looks = Annotated[
    str,
    _option(metavar="L|auto", help="Equivalent number of looks, or VV=4.4,VH=4. Default: auto."),
]
Scale = Annotated[
    str, _option(metavar="auto|intensity|amplitude|db", help="The input's scale. Default: auto.")
]
Correlation = Annotated[
    str,
    _option(metavar="C|auto", help="Of neighbouring intensities; 0 is white. Default: auto."),
]

Parameters = Annotated[
    list[str] | None,
    _option(
        "-p", "--param", metavar="KEY=VALUE", help="Set a solver's parameter. Repeat for more."
    ),
]
Correction = Annotated[
    str, _option(metavar="local|none", help="Keep the mean intensity, or not. Default: local.")
]
Tile = Annotated[int | None, _option(metavar="N", help="The side of a tile, in pixels.")]
Halo = Annotated[int | None, _option(metavar="N", help="The solver's reach, if not its own.")]

Overwrite = Annotated[
    bool, _option("--overwrite", help="Replace the output, once the new is whole.")
]

Report = Annotated[
    str | None, _option(metavar="FILE.html", help="Write a page with pictures and figures.")
]
Json = Annotated[bool, _option("--json", help="Print JSON, for scripts.")]

Workers = Annotated[
    int | None, _option(metavar="N", help="Tiles solved at once here. Default: one for each core.")
]
Scheduler = Annotated[
    str | None, _option(metavar="ADDRESS", help="Use this dask scheduler: an address or its file.")
]
Dashboard = Annotated[bool, _option("--dashboard", help="Serve dask's dashboard, on loopback.")]


def parse_parameters(pairs: list[str] | None, option: str = "-p") -> dict[str, str]:
    """Read KEY=VALUE pairs."""
    parameters: dict[str, str] = {}
    for pair in pairs or ():
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not (key and equals):
            raise BadParameter(f"write KEY=VALUE, not {pair!r}.", param_hint=option)
        if key in parameters:
            raise BadParameter(f"{key!r} is given twice. Give it once.", param_hint=option)
        parameters[key] = value
    return parameters


def source_of(given: Mapping[str, Any], inputs: Sequence[str]) -> "Source":
    """Gather a command's reading options from its arguments."""
    from unspeckle.workflows.options import Source

    names = {field.name for field in dataclasses.fields(Source)}
    return Source(inputs=inputs, **{k: v for k, v in given.items() if k in names - {"inputs"}})


def parse_speckle(**options: str) -> dict[str, Any]:
    """Read looks, scale and correlation, each one value or a list such as VV=4.4,VH=4."""
    return {
        name: {k: _value(v) for k, v in parse_parameters(text.split(","), f"--{name}").items()}
        if "=" in text
        else _value(text)
        for name, text in options.items()
    }


def _value(text: str) -> float | str:
    """What is no number stays text, for `despeckle` to take or to refuse."""
    try:
        return float(text)
    except ValueError:
        return text.lower()
