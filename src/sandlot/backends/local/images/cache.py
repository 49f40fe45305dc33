"""The cache of slow-to-build files that data directories share. It is safe to clear.

Run this module as a program to fill the cache before the first start.
"""

import json
import logging
import os
import sys
from dataclasses import asdict
from pathlib import Path

from sandlot.backends.local import host, id_maps
from sandlot.backends.local.id_maps import FIRST_ID, ID_COUNT
from sandlot.backends.local.images import base_image, base_recipe, build_proxy
from sandlot.backends.local.rootless import user_namespace
from sandlot.backends.local.runtime import kit
from sandlot.model.errors import SetupError
from sandlot.model.sandbox import Image
from sandlot.settings.load import load

__all__ = ["FIRST_ID", "ID_COUNT", "agent_kit", "base", "read_image"]

log = logging.getLogger(__name__)


def read_image(directory: Path) -> Image:
    return Image(**json.loads((directory / "image.json").read_text()))


def base(cache: Path, source: str | None, first_id: int) -> Path:
    """Return the `base` image's directory, which has `rootfs` and `image.json`.

    If the build fails, use an earlier release's image, so that an upgrade without network access still
    starts.
    """
    try:
        return _build_base(cache, source, first_id)
    except SetupError as error:
        earlier = list((_account_cache_dir(cache) / "images").glob(f"base-*-{first_id}"))
        if source or not earlier:  # the cache does not record which `base_image` each was built from
            raise
        log.warning("using an earlier base template until the next start, as the build failed: %s", error)
        return max(earlier, key=lambda path: path.stat().st_mtime)


def _build_base(cache: Path, source: str | None, first_id: int) -> Path:
    target = _account_cache_dir(cache) / "images" / f"base-{base_image.recipe_hash(source)}-{first_id}"
    with host.build_atomically(target) as scratch:
        if scratch:
            root = scratch / "rootfs"
            base_image.build(root, source)
            image = Image(
                base_image.tree_digest(root), base_recipe.USER, base_recipe.WORKDIR, base_recipe.ENV
            )
            base_image.shift_ownership(root, first_id)
            fields = {name: value for name, value in asdict(image).items() if value}
            (scratch / "image.json").write_text(json.dumps(fields))  # earlier releases may share the cache
    return target


def agent_kit(cache: Path, image: Path) -> Path:
    target = _account_cache_dir(cache) / "kits" / kit.version(read_image(image).digest)
    with host.build_atomically(target) as scratch:
        if scratch:
            kit.build(scratch, image / "rootfs")
    return target


def _account_cache_dir(cache: Path) -> Path:
    """Return the cache directory for these subordinate ids. File ownership depends on them."""
    return cache if id_maps.is_root() else cache / "ids-{}-{}".format(*id_maps.mapped_subordinate_ids())


def _fill_cache() -> None:
    logging.basicConfig(level=logging.INFO, format="sandlot: %(message)s")
    os.umask(0o077)
    try:
        settings = load()
        user_namespace.enter()
        with build_proxy.using(settings):
            image = _build_base(settings.cache_dir, settings.base_image, id_maps.first_id())
            agent_kit(settings.cache_dir, image)
    except SetupError as error:
        sys.exit(f"sandlot: {error}")


if __name__ == "__main__":
    _fill_cache()
