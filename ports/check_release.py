"""Check that a folder holds a whole release: the source archive, and one sound wheel for each platform."""

from __future__ import annotations

import sys
import tarfile
import tomllib
import zipfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PLATFORMS = {
    "manylinux2014_x86_64.manylinux_2_17_x86_64": "ELF 3e00",
    "manylinux2014_aarch64.manylinux_2_17_aarch64": "ELF b700",
    "macosx_10_12_x86_64": "Mach-O 07000001",
    "macosx_11_0_arm64": "Mach-O 0c000001",
    "win_amd64": "PE 6486",
}
"""The tag of each wheel, with the format of its library and that format's code for the processor."""


def machine_of(library: bytes) -> str:
    if library.startswith(b"\x7fELF"):
        return f"ELF {library[18:20].hex()}"
    if library.startswith(b"\xcf\xfa\xed\xfe"):
        return f"Mach-O {library[4:8].hex()}"
    header = int.from_bytes(library[60:64], "little")
    return f"PE {library[header + 4 : header + 6].hex()}"


def sources(folder: Path, *patterns: str) -> set[str]:
    return {path.relative_to(folder).as_posix() for pattern in patterns for path in folder.glob(pattern)}


def package_files() -> set[str]:
    return sources(ROOT / "python", "ivboot/**/*.py", "ivboot/*.pyi", "ivboot/py.typed")


def faults_of_wheel(path: Path, release: str, platform: str) -> Iterator[str]:
    library = "ivboot/_core.pyd" if platform.startswith("win") else "ivboot/_core.abi3.so"
    metadata = {
        f"{release}.dist-info/{name}" for name in ("METADATA", "entry_points.txt", "licenses/LICENSE")
    }
    expected = {library, *package_files(), *metadata}
    with zipfile.ZipFile(path) as wheel:
        names = set(wheel.namelist())
        yield from (f"lacks {name}" for name in sorted(expected - names))
        yield from (
            f"should not hold {name}" for name in sorted(names - expected) if ".dist-info/" not in name
        )
        if library in names:
            content = wheel.read(library)
            if machine_of(content) != PLATFORMS[platform] or b"PyInit__core" not in content:
                yield "holds a library that is no extension module for its platform"


def faults_of_archive(path: Path) -> Iterator[str]:
    expected = sources(ROOT, "pyproject.toml", "LICENSE", "Cargo.*", "rust/Cargo.toml", "rust/src/**/*.rs")
    expected |= {f"python/{name}" for name in package_files()}
    with tarfile.open(path) as archive:
        names = {name.partition("/")[2] for name in archive.getnames()}
    yield from (f"lacks {name}" for name in sorted(expected - names))
    yield from (f"should not hold {name}" for name in sorted(names) if name.endswith((".so", ".pyd", ".pyc")))


def faults_of(folder: Path) -> Iterator[str]:
    crate = tomllib.loads((ROOT / "rust/Cargo.toml").read_text("utf-8"))
    release = f"ivboot-{crate['package']['version']}"
    wheels = {f"{release}-cp311-abi3-{platform}.whl": platform for platform in PLATFORMS}
    expected, found = {*wheels, f"{release}.tar.gz"}, {path.name for path in folder.iterdir()}
    yield from (f"{name} is missing." for name in sorted(expected - found))
    yield from (f"{name} is no part of the release." for name in sorted(found - expected))
    for name in sorted(expected & found):
        path = folder / name
        faults = faults_of_wheel(path, release, wheels[name]) if name in wheels else faults_of_archive(path)
        yield from (f"{name} {fault}." for fault in faults)


if __name__ == "__main__":
    if report := "\n".join(faults_of(Path(sys.argv[1]))):
        sys.exit(report)
    print(f"The source archive and the {len(PLATFORMS)} wheels are complete.")
