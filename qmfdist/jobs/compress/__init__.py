"""The compress job: `run` decides what to do, and `fill` has the workers write the shards."""
