"""The hooks with which MkDocs makes a site of the manual.

The site has the repository's layout, with the README as its home page. So a relative link means
the same in a file and in the site.
"""

import inspect
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File, Files, InclusionLevel

import rsjax

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
REFERENCE = "docs/reference.md"
LANGUAGES = {".py": "python", ".toml": "toml", ".csv": "text", "": "text"}


class Listing(File):
    """A source file or a folder, shown as a page. A browser would download the file itself."""

    def is_documentation_page(self):
        return True

    def _get_dest_path(self, use_directory_urls=None):
        return f"{self.src_uri}.html"


def on_files(files, config):
    """Put the pages under docs/, and add the README, the reference and whatever they link to."""
    linked = {target for page in PAGES for target in links(page)}
    examples = {path for path in (ROOT / "examples").rglob("*.*") if path.suffix != ".pyc"}
    paths = {*PAGES, *linked, *examples, ROOT / "docs" / "site.css"}

    theme = [file for file in files if file.src_dir != config.docs_dir]
    site = Files([*theme, *(site_file(path, config) for path in sorted(paths))])
    site.append(File.generated(config, REFERENCE, content=reference()))
    return site


def links(page):
    """Return the files that a page links to. MkDocs reports those that do not exist."""
    targets = re.findall(r"\]\(([^)#\s]+)", page.read_text("utf-8"))
    paths = [(page.parent / target).resolve() for target in targets]
    return [path for path in paths if path.exists()]


def site_file(path, config):
    name = path.relative_to(ROOT).as_posix()
    if path.suffix not in LANGUAGES:
        return File(name, str(ROOT), config.site_dir, config.use_directory_urls)
    if path.is_dir():
        inside = sorted(file for file in path.rglob("*.*") if file.suffix != ".pyc")
        body = "\n".join(
            f"- [{file.relative_to(path).as_posix()}]({file.relative_to(path.parent).as_posix()})"
            for file in inside
        )
    else:
        body = f"````{LANGUAGES[path.suffix]}\n{path.read_text('utf-8')}\n````"
    content = f"# {name}\n\n{body}\n"
    return Listing.generated(config, name, content=content, inclusion=InclusionLevel.NOT_IN_NAV)


def reference():
    """Return a page with an entry for each name in `__init__.pyi`, drawn from its docstring."""
    entries = [f"::: rsjax.{name}" for name in sorted(rsjax.__all__, key=str.lower)]
    opening = "# Every name\n\nThese are the docstrings. [The API page](api.md) groups them by job."
    return "\n\n".join([opening, *entries])


def on_page_markdown(markdown, page, **_):
    """Link `help(rs.name)` to the name's entry in the reference, and on the API page any name."""
    if not page.file.src_uri.startswith("docs/"):
        return markdown
    opening = "" if page.file.src_uri == "docs/api.md" else r"help\(rs\."

    def link(code):
        name = code[1]
        return f"[{code[0]}](reference.md#rsjax.{name})" if name in rsjax.__all__ else code[0]

    return re.sub(rf"(?<![\[\w])`{opening}(\w+)\)?`", link, markdown)


class PublicClasses(griffe.Extension):
    """Prepares the public classes for the reference."""

    def __init__(self):
        pins = (ROOT / "tests" / "public_api.txt").read_text("utf-8")
        self.pinned = set(re.findall(r"^[\w.]+", pins, re.M))
        for_users = [page for page in PAGES if page.name != "architecture.md"]
        manual = " ".join(page.read_text("utf-8") for page in for_users)
        self.mentioned = set(re.findall(r"[`.](\w+)[`(]", manual))

    def on_class_members(self, *, cls, **_):
        if cls.name not in rsjax.__all__:
            return
        self.hide_internal_members(cls)
        # In "low, high: ...", a plain space would make the second attribute the first one's type.
        cls.docstring.value = re.sub(
            r"(?m)^    \w+(, \w+)+:",
            lambda names: names[0].replace(", ", ",\N{NO-BREAK SPACE}"),
            cls.docstring.value,
        )
        is_built_by_hand = cls.path.startswith(("rsjax.methods.", "rsjax.claims."))
        if is_built_by_hand and "__init__" not in cls.members:
            cls.set_member("__init__", constructor(getattr(rsjax, cls.name)))

    def hide_internal_members(self, cls):
        """Drop the docstring, and so the entry, of what is neither pinned nor in the manual."""
        for name, member in cls.members.items():
            if f"{cls.name}.{name}" not in self.pinned and name not in self.mentioned:
                member.docstring = None


def constructor(cls):
    """Describe the constructor that Equinox writes for a class, which its source does not show."""
    parameters = [
        griffe.Parameter(
            each.name,
            kind=griffe.ParameterKind[each.kind.name.lower()],
            default=None if each.default is each.empty else repr(each.default),
        )
        for each in inspect.signature(cls.__init__).parameters.values()
    ]
    return griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
