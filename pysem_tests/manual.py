"""Run a page of the manual, and compare what it prints with what it shows.

A ```text block that directly follows a ```python block is that block's output, in which a line "..." stands for any
lines. Words must be the same, and numbers the same to within two units of their last digit. After the comment
<!-- Monte Carlo -->, numbers may differ by 0.05 plus a tenth of their size. A comment on a print() is part of its
output.

    python -m pysem_tests.manual docs/tutorial.md    rewrites the page's outputs that differ, unless they hold "..."
"""

import ast
import contextlib
import re
import runpy
import sys
import tempfile
from pathlib import Path

BLOCK = re.compile(
    r"```python\n(?P<code>(?:(?!```).)*)```\n"
    r"(?:\n(?P<random><!-- Monte Carlo -->\n)?```text\n(?P<shown>(?:(?!```).)*)```)?",
    re.DOTALL,
)
NUMBER = re.compile(r"(?<![\w.])(-?\d*\.\d+(?:e[+-]?\d+)?|-?\d+(?:e[+-]?\d+)?)(?!\w)")


def code_of(page):
    return "".join(f"{block['code']}_next_block()\n" for block in BLOCK.finditer(page.read_text()))


def resized(code, sizes):
    """With other values for some names, each of which the code must set once: as a variable or a keyword argument."""
    tree, places = ast.parse(code), {name: [] for name in sizes}
    for node in ast.walk(tree):
        name = ast.unparse(node.targets[0]) if isinstance(node, ast.Assign) else None
        places.get(node.arg if isinstance(node, ast.keyword) else name, []).append(node)
    for name, nodes in places.items():
        assert len(nodes) == 1, f"The page sets {name} {len(nodes)} times, but must do so once for it to be replaced."
        nodes[0].value = ast.Constant(sizes[name])
    return ast.unparse(tree)


def _same_number(shown, printed, random):
    gap = abs(float(shown) - float(printed))
    if random:
        return gap <= 0.05 + 0.1 * abs(float(shown))
    digits, _, power = shown.partition("e")
    return gap <= (2.001 * 10.0 ** (int(power or 0) - len(digits.partition(".")[2])) if "." in digits else 0)


def _same_line(shown, printed, random):
    ours, theirs = NUMBER.split(shown), NUMBER.split(printed)
    return (
        len(ours) == len(theirs)
        and [text.split() for text in ours[::2]] == [text.split() for text in theirs[::2]]
        and all(_same_number(a, b, random) for a, b in zip(ours[1::2], theirs[1::2], strict=True))
    )


def agrees(shown, printed, random=False):
    """Whether `shown` is the text that was printed."""
    lines = [line for line in printed.splitlines() if line.strip()]
    reached = {0}  # the numbers of printed lines that the lines shown so far can stand for
    for line in filter(str.strip, shown.splitlines()):
        if line.strip() == "...":
            reached = set(range(min(reached, default=len(lines) + 1), len(lines) + 1))
        else:
            reached = {at + 1 for at in reached if at < len(lines) and _same_line(line, lines[at], random)}
    return len(lines) in reached


def run(page, folder, **sizes):
    """The page's variables, and for each block the texts that it printed."""
    code, printed = code_of(page), [[]]
    (script := folder / "page.py").write_text(resized(code, sizes) if sizes else code)
    names = {
        "print": lambda *values: printed[-1].append(" ".join(map(str, values))),
        "_next_block": lambda: printed.append([]),
    }
    return runpy.run_path(str(script), names), printed[:-1]


def differences(page, printed):
    """Each block whose output is not what the page shows, with that output."""
    for block, texts in zip(BLOCK.finditer(page.read_text()), printed, strict=True):
        output = "\n".join(texts)
        comments = re.findall(r"^print\(.*?  # (.*)$", block["code"], re.MULTILINE)
        if (block["shown"] is not None and not agrees(block["shown"], output, bool(block["random"]))) or any(
            comment not in " ".join(output.split()) for comment in comments
        ):
            yield block, output


def rewrite(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        _, printed = run(page, Path(folder))
    text = page.read_text()
    for block, output in reversed(list(differences(page, printed))):
        if block["shown"] is None or re.search(r"^\s*\.\.\.$", block["shown"], re.MULTILINE):
            print(f"{page.name}: correct by hand the output of\n{block['code']}which prints\n{output}\n")
        else:
            lines = "".join(line.rstrip() + "\n" for line in output.splitlines())
            text = text[: block.start("shown")] + lines + text[block.end("shown") :]
    page.write_text(text)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        rewrite(Path(name).resolve())
