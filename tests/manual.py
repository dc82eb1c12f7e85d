"""The classes and functions that the manual shows users how to write, as its page has them."""

import re

from .support import ROOT

_PAGE = (ROOT / "docs" / "writing-parts.md").read_text(encoding="utf-8")

for _block in re.findall(r"```python\n(.*?)```", _PAGE, re.DOTALL):
    exec(_block.rpartition("\n\n\n")[0] or _block.partition("\nmodel = ")[0])  # not the usage
