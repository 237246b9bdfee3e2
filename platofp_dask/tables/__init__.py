"""Tables in any format that users have.

- `detect.read_table` opens a file or a table in memory. A new format is a subclass of `layout.Table`, and one
  line in `detect.py` that tells it by its content.
- `layout.Layout` says which columns a kind of table has, and by which names.
- `columns.Number` declares a column of numbers with its unit and range. `units.py` has the known units.
"""
