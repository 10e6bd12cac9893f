"""The attributes that every result carries."""

from importlib.metadata import version
from typing import Any

VERSION = version("xkcde")


def describe_as(long_name: str, units: str | None, **more: Any) -> dict[str, Any]:
    """Return a result's attributes, without `units` if those are not known."""
    return {"long_name": long_name, **({"units": units} if units else {}), **more}


def describe_dataset(title: str) -> dict[str, str]:
    """Return the global attributes that CF asks for."""
    return {"title": title, "Conventions": "CF-1.11", "history": f"Made by xkcde {VERSION}"}
