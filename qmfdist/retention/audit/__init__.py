"""What a store costs a classifier: `run` puts `task` on the workers, into `journal`, then `summary`."""
