"""CamVid in SegNet's form: `train` beside `trainannot`."""

from __future__ import annotations

from eln_study.config.data_settings import Data
from eln_study.config.settings import VOID
from eln_study.data import classes
from eln_study.data.ingest.finding.inventory import Inventory
from eln_study.data.ingest.finding.pairing import pair
from eln_study.data.ingest.finding.split_by_list import LISTED
from eln_study.data.ingest.finding.tree import IMAGE_TYPES, MASK_TYPES, Tree, walk
from eln_study.data.ingest.meaning.legend import Legend


def read(tree: Tree, data: Data) -> Inventory | None:
    places = (tree.base, tree.base / "CamVid")
    root = next((place for place in places if (place / "trainannot").is_dir()), None)
    if root is None:
        return None
    count = len(classes.CAMVID)
    ids = {number: number for number in range(count)} | {count: VOID}
    inventory = Inventory("camvid", {"train": []}, Legend(classes.CAMVID, ids, "CamVid"))
    for split in (split for split in LISTED if (root / split).is_dir()):
        images, masks = walk(root / split), walk(root / f"{split}annot")
        pairs = pair(images.of_type(IMAGE_TYPES), masks.of_type(MASK_TYPES), data)
        inventory.splits[split] = pairs.entered(inventory)
    return inventory
