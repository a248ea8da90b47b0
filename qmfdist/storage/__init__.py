"""Files, local or remote: retries, the causes of failures, and scratch space. It knows nothing of images."""
