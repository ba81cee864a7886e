"""Process-wide words are found by name, so two modules that chose the same one would overwrite each other."""

import re
from pathlib import Path

import hq_sql


def test_each_name_is_declared_once():
    sources = (path.read_text() for path in Path(hq_sql.__file__).parent.glob("kernels/**/*.py"))
    names = [name for source in sources for name in re.findall(r'global_words\("(\w+)"\)', source)]
    assert len(set(names)) == len(names) > 1
