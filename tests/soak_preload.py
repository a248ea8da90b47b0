"""What the soak's processes would each load at their start. They are forks of one that has imported this."""

import functools
import gc
import importlib
import pkgutil

import botocore.loaders
import botocore.session
import dask
import soak  # noqa: F401

import qmfdist.jobs
import qmfdist.sources

for package in (qmfdist.sources, qmfdist.jobs):
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        importlib.import_module(module.name)
for name in ("qmfdist.api", "qmfdist.storage.s3", "s3fs"):
    importlib.import_module(name)

# Each S3 client parses the same megabytes of JSON.
_load_file = functools.cache(botocore.loaders.JSONFileLoader().load_file)
botocore.loaders.JSONFileLoader.load_file = lambda _, path: _load_file(path)
botocore.session.Session().create_client("s3", aws_access_key_id="none", aws_secret_access_key="none")

dask.config.set(
    {
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "1s",
        "distributed.admin.system-monitor.interval": "5s",
    }
)
gc.freeze()
