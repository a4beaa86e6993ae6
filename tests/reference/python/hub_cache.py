"""Gets a model with huggingface_hub, and prints what its cache then holds."""

import json
import sys

from huggingface_hub import scan_cache_dir, snapshot_download


def main(model: str) -> None:
    folder = snapshot_download(model)
    cache = scan_cache_dir()
    (repo,) = cache.repos
    (revision,) = repo.revisions
    found = {
        "folder": folder,
        "files": sorted(file.file_name for file in revision.files),
        "refs": sorted(revision.refs),
        "warnings": [str(warning) for warning in cache.warnings],
    }
    print(json.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1])
