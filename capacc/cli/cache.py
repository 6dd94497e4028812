"""`capacc cache`: list what the cache holds, and clean it."""

import json
import time
from typing import Any

from capacc.paths import cache_dir
from capacc.samples.store import kept
from capacc.study import progress


def _clean() -> float:
    """Remove the unused baselines and all cached answers, and return the GB that they took."""
    baselines_gb = sum(baseline.size_gb for baseline in kept.trim(0))
    return baselines_gb + progress.clear_cache()


def _baselines() -> list[dict[str, Any]]:
    return [
        {
            "name": baseline.path.name,
            "size_gb": baseline.size_gb,
            "used": time.strftime("%Y-%m-%d %H:%M", time.localtime(baseline.used)),
            "spared": baseline.spared or None,
        }
        for baseline in kept.baselines()
    ]


def show(clean: bool, as_json: bool) -> None:
    """Print the baselines in the cache and the room that each kind of content takes."""
    removed_gb = _clean() if clean else 0.0
    baselines = _baselines()
    sizes_gb = {
        "baselines": kept.size_gb(cache_dir("baselines")),
        "temporary": kept.size_gb(cache_dir("temporary")),
        "kernels": kept.size_gb(cache_dir("kernels")),
        "answers": kept.size_gb(progress.cache_folder()),
    }
    if as_json:
        document = {
            "folder": str(cache_dir()),
            "baselines": baselines,
            "removed_gb": removed_gb,
            "sizes_gb": sizes_gb,
        }
        print(json.dumps(document, indent=1))
        return
    if clean:
        print(f"Removed {removed_gb:.3f} GB of baselines and answers.")
    print(f"The cache is {cache_dir()}.")
    for row in baselines:
        spared = f" ({row['spared']})" if row["spared"] else ""
        print(f"{row['size_gb']:8.3f} GB  last used {row['used']}  {row['name']}{spared}")
    print(
        f"Baselines take {sizes_gb['baselines']:.3f} GB, those of library sessions "
        f"{sizes_gb['temporary']:.3f} GB, cached answers {sizes_gb['answers']:.3f} GB, "
        f"and compiled kernels {sizes_gb['kernels']:.3f} GB.\n"
        f"Past {kept.limit_gb():g} GB of baselines, the oldest that are not in use go. "
        "CAPACC_CACHE_GB sets that size."
    )
