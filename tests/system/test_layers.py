"""The check of the source's layers finds each kind of fault."""

import pytest

from scripts.layers import find_faults


@pytest.mark.parametrize(
    "files, fault",
    [
        ({"tunnel/engine/path/a.h": '#include "tunnel/engine/peer.h"'}, "includes tunnel/engine,"),
        ({"tunnel/engine/send/a.h": '#include "tunnel/engine/receive/b.h"'}, "not below it"),
        ({"sim/a.h": '#include "tests/support/call.h"'}, "not below it"),
        ({"tunnel/new/a.h": ""}, "no place"),
        ({"sim/a.cpp": "void Path::open() {", "sim/b.cpp": "Path::~Path() {"}, "Path is spread"),
    ],
)
def test_a_fault_is_named(directory, files, fault):
    for name, text in {**files, "cli/fine.h": '#include "sim/path.h"'}.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).write_text(text + "\n")
    (found,) = find_faults(directory)
    assert fault in found
