from services import bucket, client  # noqa: F401
