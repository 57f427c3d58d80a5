"""The simple repair: the findings of `check` as a formula and a few periods, which a person can write down."""

from .form import SimpleForm, fit_simple, is_writable, simple_form

__all__ = ["SimpleForm", "fit_simple", "is_writable", "simple_form"]
