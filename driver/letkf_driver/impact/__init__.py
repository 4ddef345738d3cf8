"""`letkf impact`: what each observation did to the forecast."""

from letkf_driver.impact.command import add_arguments, run

__all__ = ["add_arguments", "run"]
