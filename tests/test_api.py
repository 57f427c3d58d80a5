"""The public API has real types, and each callable documents its own parameters and what it returns."""

import inspect
import re
from functools import cached_property

import pytest
from numpydoc.docscrape import NumpyDocString

import phtests


def is_ours(item):
    return getattr(item, "__module__", "").startswith("phtests")


def exported():
    for module in (phtests, phtests.datasets, phtests.extend, phtests.simulate, phtests.weights):
        for name in module.__all__:
            if callable(item := getattr(module, name)) and is_ours(item):
                yield name, item


def members(kind):
    """The public methods and properties of a class that phtests defines, by the name of the defining class."""
    for name in dir(kind):
        item = inspect.getattr_static(kind, name)
        if isinstance(item, property | cached_property):
            function = item.fget if isinstance(item, property) else item.func
        else:
            function = inspect.unwrap(getattr(item, "fn", item))  # `available_if` keeps the method as `fn`
        if not name.startswith("_") and inspect.isfunction(function) and is_ours(function):
            yield function.__qualname__, function, isinstance(item, property | cached_property)


EXPORTED = dict(exported())
CLASSES = {name: item for name, item in EXPORTED.items() if inspect.isclass(item)}
MEMBERS = [member for kind in CLASSES.values() for member in members(kind)]
PROPERTIES = {name: function for name, function, is_property in MEMBERS if is_property}
FUNCTIONS = {name: item for name, item in EXPORTED.items() if name not in CLASSES}
FUNCTIONS |= {name: function for name, function, is_property in MEMBERS if not is_property}
# Users construct estimators and weights. Results are constructed for them, and document attributes instead.
CONSTRUCTED = {
    name: kind
    for name, kind in CLASSES.items()
    if hasattr(kind, "get_params") or issubclass(kind, phtests.weights.Weight)
}
CALLABLES = FUNCTIONS | CONSTRUCTED
TESTS = {name: kind for name, kind in CONSTRUCTED.items() if name.endswith("Test") and not inspect.isabstract(kind)}


def parameters(item):
    return [p for p in inspect.signature(item).parameters.values() if p.name not in ("self", "cls")]


def sections(item):
    return NumpyDocString(inspect.cleandoc(item.__doc__ or ""))


def is_untyped(annotation):
    text = inspect.formatannotation(annotation).strip("'").removeprefix("typing.")
    return annotation is inspect.Parameter.empty or bool(re.fullmatch(r"(Optional\[)?Any(\]| \| None)?", text))


def test_at_most_one_parameter_in_ten_is_any():
    every = {f"{name}({p.name})": p.annotation for name, item in CALLABLES.items() for p in parameters(item)}
    untyped = [name for name, annotation in every.items() if is_untyped(annotation)]
    assert len(every) > 200
    assert len(untyped) <= len(every) / 10, untyped


@pytest.mark.parametrize("name", FUNCTIONS | PROPERTIES)
def test_what_is_returned_has_a_type(name):
    function = (FUNCTIONS | PROPERTIES)[name]
    assert function.__doc__
    assert not is_untyped(inspect.signature(function).return_annotation)


@pytest.mark.parametrize("name", CALLABLES)
def test_parameters_are_documented(name):
    doc = sections(CALLABLES[name])
    entries = [entry for entry in doc["Parameters"] + doc["Other Parameters"] if entry.desc]
    documented = {word.strip().lstrip("\\*") for entry in entries for word in entry.name.split(",")}
    assert documented == {p.name for p in parameters(CALLABLES[name])}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_what_is_returned_is_documented(name):
    returns_nothing = inspect.signature(FUNCTIONS[name]).return_annotation in (None, "None")
    assert bool(sections(FUNCTIONS[name])["Returns"]) != returns_nothing


@pytest.mark.parametrize("name", TESTS)
def test_tests_name_their_neighbours_and_sources(name):
    assert sections(TESTS[name])["See Also"]
    assert sections(TESTS[name])["References"]
