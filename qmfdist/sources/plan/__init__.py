"""Works out what a source's files are to each other. `planner` runs the steps, in this order:

1. `inventory` sorts what was found into images and other files.
2. `masks` and `pairing` give files to their images, through `stems`; `roles` names those fields.
3. `finding` picks out the tables, and `joining` gives their rows to the images.
4. `splits` and `folders` read the paths, and `doubts` tests the guess at classes.
5. `weighing`, or `stated` for --labels, chooses the `labelling`.
6. `leftovers` keeps or names the rest.

`format1` is the simpler reading that stores of format 1 were made with.
"""
