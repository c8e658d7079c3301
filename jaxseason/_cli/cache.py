"""The compilation cache that lasts from one command to the next."""

import contextlib
import functools
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import platformdirs


def cache_folder() -> Path | None:
    """The folder, made if need be. None if the cache is turned off or cannot be written."""
    setting = os.environ.get("JAXSEASON_CACHE", "").strip()
    if setting.lower() in ("off", "0", "no", "false"):
        return None
    try:
        folder = Path(setting).expanduser() if setting else platformdirs.user_cache_path("jaxseason")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code that will be run
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return folder.absolute()


def configure_cache(wanted: bool) -> None:
    import jax

    folder = cache_folder() if wanted else None
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    if folder:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
        _replace_damaged_entries()


@functools.cache
def _replace_damaged_entries() -> None:
    """JAX compiles anew for an entry that it cannot read, but stores the result only if the file is gone.

    It has no public hook for this. Should its private one move, a damaged entry only goes on costing time.
    """
    import jax

    try:
        from jax._src import compilation_cache

        read: Callable[..., object] = compilation_cache.get_executable_and_time
    except (ImportError, AttributeError):
        return

    def read_or_remove(key: str, *args: object, **options: object) -> object:
        try:
            return read(key, *args, **options)
        except Exception:
            with contextlib.suppress(OSError):
                Path(jax.config.values["jax_compilation_cache_dir"], f"{key}-cache").unlink()
            raise

    compilation_cache.get_executable_and_time = read_or_remove  # type: ignore[assignment]
