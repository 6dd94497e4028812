"""`capacc cache`: list what the cache holds, and clean it."""

import json
import time

from capacc.paths import cache_dir
from capacc.samples.store import kept


def show(clean: bool, as_json: bool) -> None:
    removed_gb = sum(each.size_gb for each in kept.trim(0)) if clean else 0.0
    rows = [
        {
            "name": each.path.name,
            "size_gb": each.size_gb,
            "used": time.strftime("%Y-%m-%d %H:%M", time.localtime(each.used)),
            "spared": each.spared or None,
        }
        for each in kept.baselines()
    ]
    sizes_gb = {
        name: kept.size_gb(cache_dir(name)) for name in ("baselines", "temporary", "kernels")
    }
    if as_json:
        found = {"folder": str(cache_dir()), "baselines": rows, "removed_gb": removed_gb}
        print(json.dumps(found | {"sizes_gb": sizes_gb}, indent=1))
        return
    if clean:
        print(f"Removed {removed_gb:.3f} GB of baselines.")
    print(f"The cache is {cache_dir()}.")
    for row in rows:
        spared = f" ({row['spared']})" if row["spared"] else ""
        print(f"{row['size_gb']:8.3f} GB  last used {row['used']}  {row['name']}{spared}")
    print(
        f"Baselines take {sizes_gb['baselines']:.3f} GB, those of library sessions "
        f"{sizes_gb['temporary']:.3f} GB, and compiled kernels {sizes_gb['kernels']:.3f} GB.\n"
        f"Past {kept.limit_gb():g} GB of baselines, the oldest that are not in use go. "
        "CAPACC_CACHE_GB sets that size."
    )
