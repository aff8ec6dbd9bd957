"""Execute the notebooks at full size, and store their outputs: python notebooks/run.py [NOTEBOOK ...]"""

import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).parent

for path in [Path(name) for name in sys.argv[1:]] or sorted(HERE.glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False, resources={"metadata": {"path": HERE}}).execute()
    for output in (output for cell in notebook.cells for output in cell.get("outputs", ())):
        if output.get("name") == "stderr":  # a warning, less the temporary file that it came from
            output.text = re.sub(r"^\S+\.py:\d+: (.*\n)  .*\n", r"\1", output.text, flags=re.MULTILINE)
    nbformat.write(notebook, path)
    print(path.name, flush=True)
