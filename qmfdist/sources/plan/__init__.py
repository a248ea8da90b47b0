"""Works out what a source's files are to each other. `scan` runs these steps, in this order:

`inventory` sorts what was found, `masks` and `pairing` give files to their images, `joining` adds the rows
of tables, `splits` and `folders` read the paths, `labelling` weighs the evidence, and `leftovers` keeps or
names the rest. `format1` is the simpler reading that stores of format 1 were made with.
"""
