"""How a model prints. It need not be complete, or even right."""

from html import escape

from pysem.spec.tree import Tree

_GROUPS = 3  # shown in full


def outline(tree: Tree) -> str:
    """The parts, one after another, with groups indented."""
    blocks = [repr(part) for part in tree.parts()] + [outline(group) for group in list(tree.groups.values())[:_GROUPS]]
    if len(tree.groups) > _GROUPS:
        blocks.append(f"... and {len(tree.groups) - _GROUPS} more groups")
    return "\n  ".join([f"Model {tree.name!r}", *(line for block in blocks for line in block.splitlines())])


def outline_html(tree: Tree) -> str:
    """The same for a notebook, with matrices as tables."""
    blocks = [
        part._repr_html_() if hasattr(part, "_repr_html_") else f"<p><code>{escape(repr(part))}</code></p>"
        for part in tree.parts()
    ]
    blocks += [outline_html(group) for group in list(tree.groups.values())[:_GROUPS]]
    if len(tree.groups) > _GROUPS:
        blocks.append(f"<p>... and {len(tree.groups) - _GROUPS} more groups</p>")
    body = f'<div style="margin-left: 1.5em">{"".join(blocks)}</div>'
    return f"<details open><summary>Model {escape(repr(tree.name))}</summary>{body}</details>"
