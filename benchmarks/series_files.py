"""The inputs of the benchmark's part `series`."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from platofp_dask import open_run


def list_targets_of_two_groups(run, path, n_targets):
    windows = open_run(run).targets(columns=["source_id"])["source_id"].value_counts()
    pd.DataFrame({"source_id": np.sort(windows.index[windows == 2])[:n_targets]}).to_csv(path, index=False)


def add_other_stars(source, path, n_others):
    """Copy the series with so many others beside each star, in its row group, where they must be read too."""
    with pq.ParquetFile(source) as file, pq.ParquetWriter(path, file.schema_arrow) as writer:
        for group in range(file.num_row_groups):
            own = file.read_row_group(group)
            # Their values are all the same, which spares the disk.
            other = own.take(np.zeros(len(own), int))
            ids = other["source_id"].to_numpy()
            others = [
                other.set_column(0, "source_id", pa.array(ids + (n << 40))) for n in range(1, n_others + 1)
            ]
            writer.write_table(pa.concat_tables([own, *others]))
