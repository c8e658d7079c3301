import os
import subprocess
import sys

# Each turn spoils the entry in another way, and then wants the kernel twice.
SCRIPT = """
import sys, warnings, zlib, jax, numpy as np
from jaxseason._cli.cache import cache_folder, configure_cache

def complaints():
    jax.clear_caches()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert jax.jit(jax.lax.neg)(np.float32(2)) == -2
    return len(caught)

configure_cache(True)
complaints()
[entry] = cache_folder().glob("jit_neg-*")
for spoilt in (b"", entry.read_bytes()[:100], zlib.compress(b"no executable")):
    entry.write_bytes(spoilt)
    print(complaints(), complaints(), entry.read_bytes() != spoilt)
"""


def test_a_damaged_entry_costs_one_compilation_and_is_replaced(tmp_path):
    environment = os.environ | dict(JAXSEASON_CACHE=str(tmp_path))
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["1 0 True"] * 3, done.stderr
