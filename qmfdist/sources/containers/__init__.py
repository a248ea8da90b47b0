"""Where files are kept: folders, lists, tars, zips and Parquet. Each lists entries, and reads them."""
