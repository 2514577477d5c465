"""One training in this process, without a store."""

from eln_study.config.settings import Settings
from eln_study.data.catalog import Catalog, Subset
from eln_study.methods import method_class
from eln_study.training.loop import Loop


class Trainer(Loop):
    """The training loop, with the method that the settings name."""

    def __init__(
        self,
        settings: Settings,
        catalog: Catalog,
        subset: Subset,
        replicate: int = 0,
        *,
        loader_workers: int = 0,
    ) -> None:
        method = method_class(settings)
        super().__init__(method, settings, catalog, subset, replicate, loader_workers)
