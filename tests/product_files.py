"""Small products in the layouts of real ones, written without the package's help."""

import zipfile

import h5py
import numpy as np
from raster_files import UTM, write_raster

SAFE_SHAPE = (120, 160)
SAFE_NAME = "S1A_IW_GRDH_1SDV_20240131T051122_20240131T051147_030148_039993_5371.SAFE"
_ENVI_TYPES = {"uint8": 1, "int16": 2, "float32": 4, "uint16": 12}


def tags(**texts):
    """Spell elements; a sequence becomes a list of numbers."""
    spelt = {k: v if np.ndim(v) == 0 else " ".join(map(str, v)) for k, v in texts.items()}
    return "".join(f"<{tag}>{text}</{tag}>\n" for tag, text in spelt.items())


def gain(line, pixel):
    """σ⁰'s table in `write_safe`. It is bilinear, so interpolation gives it exactly."""
    return 600 + 0.25 * line - 0.5 * pixel + 0.001 * line * pixel


def range_noise(line, pixel):
    return 2000 + line - 3.0 * pixel


def azimuth_noise(line, pixel):
    """Three blocks: the left sub-swath in two, and the right in one."""
    return np.where(pixel >= 70, 1.3, np.where(line < 50, 1 + line / 500, 0.9))


def write_safe(parent, images, *, listed=("VV", "VH"), kind="GRD", old_noise=False):
    folder = parent / SAFE_NAME
    (folder / "annotation/calibration").mkdir(parents=True)
    (folder / "measurement").mkdir()
    lines, pixels = np.array([-10, 40, 130]), np.array([0, 40, 80, 159])
    noise_tag = "noise" if old_noise else "noiseRange"
    blocks = [(0, 49, 0, 69, [0, 49]), (50, 119, 0, 69, [60]), (0, 119, 70, 159, [0, 119])]
    noise = tags(
        **{
            f"{noise_tag}VectorList": "".join(
                tags(
                    **{
                        f"{noise_tag}Vector": tags(
                            line=y, pixel=x, **{f"{noise_tag}Lut": range_noise(y, x)}
                        )
                    }
                )
                for y, x in zip(
                    lines, (pixels, np.array([0, 69, 70, 100, 159]), pixels), strict=True
                )
            )
        }
    )
    for top, bottom, left, right, at in () if old_noise else blocks:
        bounds = tags(firstAzimuthLine=top, lastAzimuthLine=bottom)
        bounds += tags(firstRangeSample=left, lastRangeSample=right)
        curve = tags(line=at, noiseAzimuthLut=azimuth_noise(np.array(at), left))
        noise += tags(noiseAzimuthVector=bounds + curve)
    calibration = "".join(
        tags(
            calibrationVector=tags(
                line=y, pixel=pixels, sigmaNought=a, betaNought=a / 2, gamma=a * 2
            )
        )
        for y in lines
        for a in [gain(y, pixels)]
    )
    annotation = tags(numberOfLines=SAFE_SHAPE[0], numberOfSamples=SAFE_SHAPE[1]) + "".join(
        tags(
            geolocationGridPoint=tags(
                line=y, pixel=x, latitude=45 - y / 1e3, longitude=15 + x / 1e3, height=y
            )
        )
        for y in (0, 60, 119)
        for x in (0, 80, 159)
    )

    links = ""
    for name in listed:
        stem = f"s1a-iw-grd-{name.lower()}-20240131t051122-001"
        texts = {
            f"annotation/{stem}.xml": tags(product=annotation),
            f"annotation/calibration/calibration-{stem}.xml": tags(calibration=calibration),
            f"annotation/calibration/noise-{stem}.xml": tags(noise=noise),
        }
        for path in (*texts, f"measurement/{stem}.tiff"):
            links += f'<fileLocation href="./{path}"/>\n'
        if name in images:
            write_raster(folder / f"measurement/{stem}.tiff", images[name], blockysize=1)
            for path, text in texts.items():
                (folder / path).write_text(f'<?xml version="1.0" encoding="UTF-8"?>\n{text}')
    (folder / "manifest.safe").write_text(
        f'<XFDU xmlns:s="urn:s1"><s:instrumentMode><s:mode>IW</s:mode></s:instrumentMode>\n'
        f"<s:productType>{kind}</s:productType>\n{links}</XFDU>"
    )
    return folder


def zipped(path, method=zipfile.ZIP_DEFLATED):
    """Pack a folder as the archives do, with the folder itself inside."""
    target = path.with_suffix(".zip")
    with zipfile.ZipFile(target, "w", method) as archive:
        for file in sorted(path.rglob("*")):
            archive.write(file, file.relative_to(path.parent))
    return target


def write_envi(path, values):
    path.parent.mkdir(parents=True, exist_ok=True)
    values.astype(values.dtype.newbyteorder(">")).tofile(path.with_suffix(".img"))
    path.with_suffix(".hdr").write_text(
        f"ENVI\nsamples = {values.shape[1]}\nlines = {values.shape[0]}\nbands = 1\n"
        f"header offset = 0\ndata type = {_ENVI_TYPES[values.dtype.name]}\n"
        "interleave = bsq\nbyte order = 1\n"
    )


def write_dimap(path, bands, *, tie_points=None):
    """`bands` maps names to (pixels or an expression, further elements)."""
    data, files, infos = path.with_suffix(".data"), "", ""
    for index, (name, (content, more)) in enumerate(bands.items()):
        info = tags(BAND_INDEX=index, BAND_NAME=name, NO_DATA_VALUE_USED="true", **more)
        if isinstance(content, str):
            info += tags(VIRTUAL_BAND="true", EXPRESSION=content)
        else:
            write_envi(data / name, content)
            link = f'<DATA_FILE_PATH href="{data.name}/{name}.hdr"/>'
            files += tags(Data_File=link + tags(BAND_INDEX=index))
            rows, columns = content.shape
        infos += tags(Spectral_Band_Info=info)
    place = tags(Coordinate_Reference_System=tags(WKT=UTM.to_wkt()))
    place += tags(Geoposition=tags(IMAGE_TO_MODEL_TRANSFORM="8.0,5.0,6.0,-8.0,5e5,5e6"))
    if tie_points:
        place = ""
        for index, (name, grid) in enumerate(tie_points.items()):
            write_envi(data / "tie_point_grids" / name, grid)
            link = f'<TIE_POINT_GRID_FILE_PATH href="{data.name}/tie_point_grids/{name}.hdr"/>'
            number = tags(TIE_POINT_GRID_INDEX=index)
            steps = tags(OFFSET_X=0.5, OFFSET_Y=0.5, STEP_X=40, STEP_Y=30)
            files += tags(Tie_Point_Grid_File=link + number)
            place += tags(Tie_Point_Grid_Info=number + tags(TIE_POINT_GRID_NAME=name) + steps)
    size = tags(Raster_Dimensions=tags(NCOLS=columns, NROWS=rows))
    document = tags(
        Dimap_Document=size + place + tags(Data_Access=files, Image_Interpretation=infos)
    )
    path.write_text(f'<?xml version="1.0" encoding="ISO-8859-1"?>\n{document}', "latin-1")
    return path


def write_gcov(path, frequencies, *, kind="GCOV"):
    """`frequencies` maps "A" or "B" to layers. Either grid is 1600 m wide, in UTM zone 33."""
    with h5py.File(path, "w") as file:
        file["science/LSAR/identification/productType"] = np.bytes_(kind)
        for letter, layers in frequencies.items():
            grid = file.create_group(f"science/LSAR/{kind}/grids/frequency{letter}")
            for name, values in layers.items():
                layer = grid.create_dataset(name, data=values, chunks=(16, 16), compression="gzip")
                layer.attrs.update(grid_mapping=np.bytes_("projection"), mean_value=1.0)
            step = 1600 / values.shape[1]
            grid["xCoordinates"] = 500_000 + step * (np.arange(values.shape[1]) + 0.5)
            grid["yCoordinates"] = 5_000_000 - step * (np.arange(values.shape[0]) + 0.5)
            grid["projection"] = np.uint32(32633)
            listing = "listOfCovarianceTerms" if kind == "GCOV" else "listOfPolarizations"
            grid[listing] = np.array([n for n in layers if n.isupper()], "S4")
    return path
