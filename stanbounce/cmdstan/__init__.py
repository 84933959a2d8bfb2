"""A folder that stands in for CmdStan, so that its clients run stanbounce unedited.

They start a process for each question and each chain. So what such a process always needs imports no NumPy.
"""

VERSION = {"major": "2", "minor": "39", "patch": "0"}  # Of the CmdStan whose arguments and files these are.
