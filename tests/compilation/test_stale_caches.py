import os
import platform
import shutil
import sys

import pytest
from numba.core.caching import UserProvidedCacheLocator

from stanbounce.compilation.stale_caches import CLAIMS, claim

OLD, NEW, NEWER = "a" * 16, "b" * 16, "c" * 16


@pytest.fixture
def root(tmp_path):
    return tmp_path / "cache"


def install(root, name, version, *, claims=True):
    """What the first run of an installation leaves."""
    source = root.parent / name / "dynamics" / "chain.py"
    source.parent.mkdir(parents=True, exist_ok=True)
    source.touch()
    own = root / version / UserProvidedCacheLocator.get_suitable_cache_subpath(source)
    own.mkdir(parents=True, exist_ok=True)
    (own / "run.nbi").touch()
    if claims:
        claim(root / version, root.parent / name)
    return own


def versions(root):
    return sorted(path.name for path in root.iterdir())


def test_a_cache_goes_when_its_last_user_is_upgraded(root):
    install(root, "one", OLD), install(root, "two", OLD), install(root, "one", NEW)
    assert versions(root) == [OLD, NEW]
    install(root, "two", NEWER)
    assert versions(root) == [NEW, NEWER]


def test_a_cache_goes_with_a_deleted_installation(root):
    install(root, "one", OLD)
    shutil.rmtree(root.parent / "one")
    install(root, "two", NEW)
    assert versions(root) == [NEW]


def test_two_environments_on_one_copy_are_two_installations(root, monkeypatch):
    install(root, "one", OLD)
    monkeypatch.setattr(sys, "prefix", str(root.parent))
    install(root, "one", NEW)
    assert versions(root) == [OLD, NEW]


def test_another_machines_cache_stays_until_it_is_long_unused(root, monkeypatch):
    install(root, "one", OLD)
    monkeypatch.setattr(platform, "node", lambda: "another")
    shutil.rmtree(root.parent / "one")
    install(root, "one", NEW)
    assert versions(root) == [OLD, NEW]
    os.utime(next((root / OLD / CLAIMS).iterdir()), (0, 0))
    install(root, "two", NEW)
    assert versions(root) == [NEW]


def test_of_the_first_releases_cache_each_installation_removes_only_its_own_part(root):
    one, two = (install(root, name, OLD, claims=False) for name in ("one", "two"))
    install(root, "one", NEW)
    assert (one.exists(), two.exists()) == (False, True)
    install(root, "two", NEW)
    assert versions(root) == [NEW]


def test_what_is_not_understood_is_left(root):
    """`NUMBA_CACHE_DIR` holds other packages' files too."""
    install(root, "one", OLD)
    (root / OLD / CLAIMS / "half_written").write_text('{"host')
    (root / NEWER).mkdir(), (root / "other_package").mkdir(), (root / ("d" * 16)).touch()
    install(root, "one", NEW)
    assert versions(root) == [OLD, NEW, NEWER, "d" * 16, "other_package"]
