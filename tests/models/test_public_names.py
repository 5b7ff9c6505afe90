"""import-linter sees imports. This sees the private attributes that a model could reach without one."""

import ast

from support import ROOT


def private_names(folder):
    """Those that the folder's code defines, and those that it reads as attributes."""
    defined, read = set(), set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined.add(node.name)
            elif isinstance(node, ast.Attribute):
                (defined if isinstance(node.ctx, ast.Store) else read).add(node.attr)
    return [{name for name in names if name[0] == "_" and name[1:2] != "_"} for names in (defined, read)]


def test_models_read_no_private_attribute_but_their_own():
    defined, read = private_names("models")
    assert len(read) > 20
    assert read - defined == {"_replace"} & read
