"""Files to arrays and tables."""

from hvimodel.data.labelled import LabelledArray, incidence, label_text, pivot, unique
from hvimodel.data.libsvm import Dataset, read_libsvm
from hvimodel.data.load import load_array
from hvimodel.data.table import Table, read_table
from hvimodel.data.text import collected_warnings, read_text

__all__ = [
    "Dataset",
    "LabelledArray",
    "Table",
    "collected_warnings",
    "incidence",
    "label_text",
    "load_array",
    "pivot",
    "read_libsvm",
    "read_table",
    "read_text",
    "unique",
]
