"""Which kind of file this is, and what to say when it cannot be read."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mcstudy.common.errors import InputError
from mcstudy.common.progress import Relay
from mcstudy.common.warnings import warn

TIFF_SUFFIXES = (".tif", ".tiff", ".btf")
PICTURE_SUFFIXES = (".png", ".bmp", ".jpg", ".jpeg", ".pgm", ".ppm")

# A file's first bytes count for more than its name.
_SIGNATURES = {
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "npy": (b"\x93NUMPY",),
    "norpix": (b"\xed\xfe\0\0",),
    "phantom": (b"CI,\0",),
    "workbook": (b"PK\3\4", b"\xd0\xcf\x11\xe0"),
}
_SUFFIXES = {
    "tiff": TIFF_SUFFIXES,
    "picture": PICTURE_SUFFIXES,
    "npy": (".npy",),
    "photron": (".mraw", ".cih", ".cihx"),
    "table": (".csv", ".tsv", ".txt", ".dat", ".tab", ".xls"),  # ImageJ calls its text .xls.
    "video": (".avi", ".cine", ".gif", ".m4v", ".mkv", ".mov", ".mp4", ".mpg", ".webm", ".wmv"),
}
_SPREADSHEETS = (".xls", ".xlsx", ".xlsm", ".ods")


def format_of(path: Path) -> str:
    """Return a key of the tables above, or "unknown"."""
    suffix = path.suffix.lower()
    named = next((kind for kind, ends in _SUFFIXES.items() if suffix in ends), "unknown")
    if named == "photron" or not path.is_file():  # Raw pixels may begin with anything.
        return named
    with reading(path), path.open("rb") as file:
        head = file.read(8)
    if named == "tiff" and head.startswith((b"\x89PNG", b"\xff\xd8\xff", b"BM")):
        return "picture"
    return next((kind for kind, starts in _SIGNATURES.items() if head.startswith(starts)), named)


def not_read(path: Path, what: str = "") -> InputError:
    """Say that a file may well be intact, but is in a format that we do not read."""
    suffix = path.suffix.lower()
    what = what or (f"a {suffix} file" if suffix else "a file of this kind")
    fix = (
        "Save the sheet as CSV."
        if suffix in _SPREADSHEETS
        else "Export frames as TIFF, or detections as CSV. In Python, pass an array or a DataFrame."
    )
    return InputError(f"{path}: {what} is in a format that mcstudy does not read. {fix}")


def damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path} is truncated, damaged or not footage ({cause.rstrip('.')}). Save it again."
    )


def needs_extra(path: Path, what: str, extra: str) -> InputError:
    return InputError(
        f'{path}: reading {what} needs the "{extra}" extra: '
        f'pip install ".[{extra}]" in the source folder.'
    )


def ends_early(path: Path, good: int, promised: int) -> None:
    """Warn of a recording that was cut off, or refuse it if nothing is left."""
    share = f"{good:,} of its {promised:,}" if promised > good else f"{good:,}"
    if not good:
        raise damaged(path, "it has no whole frame")
    warn(f"{path} is truncated or damaged. Only the first {share} frames are used.")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Decoders fail in many ways, and tifffile only logs that a file ends early."""
    errors: list[str] = []
    relay, log = Relay(errors.append), logging.getLogger("tifffile")
    relay.setLevel(logging.ERROR)
    log.addHandler(relay)
    try:
        yield
    except (InputError, Warning):
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except Exception as error:
        if "imagecodecs" in str(error):
            raise InputError(f"{path} needs a decoder: pip install imagecodecs") from None
        errors.append(str(getattr(error, "strerror", None) or error))
    finally:
        log.removeHandler(relay)
    if errors:
        raise damaged(path, errors[0])
