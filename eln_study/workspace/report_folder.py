"""Which files of a report's folder are ours, also where a release before 0.3.0 listed none."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path, PurePath

from filelock import FileLock

from eln_study.workspace.own_files import OwnFiles, checksum

PAGE, RECORD, OTHER_SCORES = "report.html", "results.json", "other-scores"
_EARLIER_NAMES = re.compile(
    r"README\.md|report\.html|results\.(csv|json)"
    r"|tables/((test_|teacher_)?(miou|dice)|(iou|dice)_\d+|(filter|confidence|cost|mean)_\w+|auroc"
    r"|further(_test)?|points|filters|pseudo_labels(_by_class)?|decoders|cost)\.(csv|md|tex)"
    r"|figures/((score_vs|curve)_\w+|(history|importance|slices)(_\d+)?|differences|curves|grid"
    r"|classes|gates|precision_recall|predictions|filtering|kept_by_class|label_accuracy"
    r"|risk_coverage)\.pdf"
)
_ADDED_TO_README = re.compile(rb"(?m)^(?!$|    |# A study's|Open `|## Train|Run this|Note:$|The f)")
_WRITING_SECONDS = 1


class ReportFolder(OwnFiles):
    def _unedited(self) -> Iterator[tuple[str, bytes]]:
        yield from super()._unedited() if self.listing.exists() else self._unlisted().items()

    def lock(self) -> FileLock:
        """A study that ends meanwhile writes the same files."""
        return FileLock(self.folder / ".lock")

    def update(
        self, files: Mapping[str, bytes], notify: Callable[[str], None], *, keep: bool = False
    ) -> Path:
        """Where the user has a file of that name, ours goes beside it. Returns the page."""
        beside = {name: _marked(name, "new") for name in self.in_the_way(files)}
        files = {beside.get(name, name): content for name, content in files.items()}
        taken = self.in_the_way(files)
        self.write({name: files[name] for name in files if name not in taken}, keep=keep)
        for name, new in beside.items():
            notify(f"{self.folder / name} is yours or was edited, so ours is {new}.")
        return self.folder / beside.get(PAGE, PAGE)

    def move_aside(self, files: Mapping[str, bytes], notify: Callable[[str], None]) -> None:
        """For the files that are read back, which have to fit each other."""
        for name in self.in_the_way(files):
            path = self.folder / name
            kept = path.rename(self.folder / _marked(name, checksum(path.read_bytes())[:8]))
            notify(f"{path} was damaged or edited, and is now {kept.name}. It is written again.")

    def with_parts(self) -> list["ReportFolder"]:
        """The reports of other scores and older revisions below it, and then itself."""
        patterns = f"{OTHER_SCORES}/*/", f"revisions/{'[0-9a-f]' * 10}/"
        below = (path for pattern in patterns for path in self.folder.glob(pattern))
        own = (ReportFolder(path) for path in below if not path.is_symlink())
        return [*(part for one in own for part in one.with_parts()), self]

    def remove(self) -> None:
        """It needs no free space. A folder that holds more stays, and is known to be the user's."""
        names = self.read()
        self._unlink([*names, ".lock", self.listing.name])
        with suppress(OSError):
            self.folder.rmdir()
            if self.folder.parent.name in (OTHER_SCORES, "revisions"):
                self.folder.parent.rmdir()
        if self.folder.is_dir() and (names or self._unlisted()):
            self.listing.touch()

    def _unlisted(self) -> dict[str, bytes]:
        """Those that the record names, and those of our names that are no newer than the report."""
        recorded, found = dict[str, str](), {}
        with suppress(OSError, ValueError, LookupError, TypeError):
            recorded.update(json.loads((self.folder / RECORD).read_bytes())["files"])
        paths = (path for pattern in ("*", "*/*") for path in self.folder.glob(pattern))
        times = {str(p.relative_to(self.folder)): p.lstat().st_mtime for p in paths}
        written = max(times.get(PAGE, 0), times.get(RECORD, 0)) or times.get("results.csv", 0)
        for name in (*recorded, *filter(_EARLIER_NAMES.fullmatch, times)):
            content = self._content(name)
            if content is None or (name == "README.md" and _ADDED_TO_README.search(content)):
                continue
            if name in recorded:
                unchanged = recorded[name] == checksum(content)
            else:
                unchanged = times[name] <= written + _WRITING_SECONDS
            if unchanged:
                found[name] = content
        return found


def _marked(name: str, mark: str) -> str:
    return str(PurePath(name).with_suffix(f".{mark}{PurePath(name).suffix}"))
