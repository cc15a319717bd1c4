"""Credit risk in regime-switching markets, in JAX.

The public names are listed in `__init__.pyi`. Each is imported on first use, so that the command
line can print its help without loading JAX. Even the loader waits until then, since the command
line cannot catch Ctrl-C before this file has run.
"""


def __getattr__(name: str) -> object:
    _attach()
    return globals()[name] if name == "__all__" else globals()["__getattr__"](name)


def __dir__() -> list[str]:
    _attach()
    return globals()["__dir__"]()


def _attach() -> None:
    """Replace the two functions above by the loader's."""
    import lazy_loader

    hooks = lazy_loader.attach_stub(__name__, __file__)
    globals().update(zip(("__getattr__", "__dir__", "__all__"), hooks, strict=True))
