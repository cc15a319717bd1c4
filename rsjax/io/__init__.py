"""Reading and writing files: tables of instruments and quotes, and models.

A table is read in three stages, each with a folder:

1. `tables` turns a file of any format into a `Table`: headers, and rows of text.
2. `columns` decides what each header means, reshapes a wide table to one row per instrument, and
   gives `Columns`, which parses the cells as numbers, rates and dates.
3. `instruments` classifies the rows and builds claims, curves and matrices from them.

All three write to one `Reading`, the record of what was assumed, skipped or left ambiguous. A
`parse_*` function leaves its findings there, for `rsjax inspect` to show. The matching `read_*`
function goes on to raise the doubts as one error, and to issue the notes as warnings.
"""
